# Only other extensions call into this one; see scaled.pxd.
__pyx_capi__: dict[str, object]
