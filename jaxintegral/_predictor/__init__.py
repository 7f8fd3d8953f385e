"""Rows with a linear predictor: their structure, and their training design under effects."""
