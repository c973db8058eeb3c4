"""Inference through time: the interface, the forward and backward passes, and the engines."""
