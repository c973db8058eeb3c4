# Only other extensions call into this one; see thinning.pxd.
__pyx_capi__: dict[str, object]
