"""Hypotheses: their texts, the sets that those describe, and programs under them."""
