"""Comparisons as their fields write them, with proper priors and simulated data.

Each case is a function of a NumPy generator, and returns the rival programs and the data.
"""

from . import life, people, physical, risk

CASES = {case.__name__: case for field in (life, physical, people, risk) for case in field.CASES}
