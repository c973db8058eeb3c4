"""LJT: FO jtrees, fusion and message passing."""
