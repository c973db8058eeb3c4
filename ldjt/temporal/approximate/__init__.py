"""Approximate inference, for when it is asked for and no exact route is cheap."""
