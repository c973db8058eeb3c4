"""Lifted variable elimination on shapes: the operators, and the choice of which to apply."""
