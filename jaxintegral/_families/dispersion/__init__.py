"""Gamma, beta and negative binomial regressions with one unknown dispersion."""
