# Only other extensions call into this one; see binomials.pxd.
