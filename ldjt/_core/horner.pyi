# Only other extensions call into this one; see horner.pxd.
