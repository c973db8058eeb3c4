# Only other extensions call into this one; see convolution.pxd.
