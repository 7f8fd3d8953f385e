"""Draws and densities of a finished comparison, for which the chain runs again."""
