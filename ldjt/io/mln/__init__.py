"""Markov logic networks: the .mln and .db formats."""
