"""The .blog format."""
