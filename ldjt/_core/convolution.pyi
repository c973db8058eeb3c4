# Only other extensions call into this one; see convolution.pxd.
__pyx_capi__: dict[str, object]
