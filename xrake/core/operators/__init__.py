"""The summing operator M, and what can be read from its structure."""
