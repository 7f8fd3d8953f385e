"""Posteriors that have no closed form: on a training sample, and on the real data."""
