# Only other extensions call into this one; see factoring.pxd.
