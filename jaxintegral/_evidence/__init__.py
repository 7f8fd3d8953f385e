"""Evidence and integral posteriors from the draws of the chain."""
