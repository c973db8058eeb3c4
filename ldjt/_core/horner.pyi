# Only other extensions call into this one; see horner.pxd.
__pyx_capi__: dict[str, object]
