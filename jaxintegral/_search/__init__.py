"""Integral priors over every subset of a regression's terms, in which a model is a mask."""
