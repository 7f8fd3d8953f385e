"""From a NumPyro program and its data to a model as pure functions."""
