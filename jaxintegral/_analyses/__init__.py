"""Ready-made analyses: thin builders of NumPyro programs over the one engine."""
