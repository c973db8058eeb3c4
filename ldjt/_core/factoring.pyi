# Only other extensions call into this one; see factoring.pxd.
__pyx_capi__: dict[str, object]
