# Only other extensions call into this one; see thinning.pxd.
