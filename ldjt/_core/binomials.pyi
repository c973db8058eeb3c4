# Only other extensions call into this one; see binomials.pxd.
__pyx_capi__: dict[str, object]
