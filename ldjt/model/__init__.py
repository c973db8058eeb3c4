"""Models, evidence and queries as immutable values, and their resolution for the engine."""
