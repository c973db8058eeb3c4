"""What can be said of a model with no inference run: its classes, its jtrees and its cost."""
