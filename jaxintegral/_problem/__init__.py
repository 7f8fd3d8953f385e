"""A comparison made ready for the chain."""
