"""Tools for research on lifted inference. They are outside the compatibility promise."""

from ldjt.experimental.generator import KINDS, random_model, random_text

__all__ = ["KINDS", "random_model", "random_text"]
