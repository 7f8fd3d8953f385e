"""Fractional and intrinsic Bayes factors, and other rivals of integral priors, side by side."""

from jaxintegral._rivals.table import Table, table

__all__ = ["Table", "table"]
