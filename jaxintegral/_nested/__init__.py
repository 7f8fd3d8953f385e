"""The exact Bayes factor of nested normal linear models, which small studies get.

A compact set lies around the data, and with few rows for each parameter its training samples
count the noise twice. Two nested normal linear models need no compact set: the smaller keeps its
default prior, and the larger trains on a sample from it. All here runs in NumPy, without a chain.
"""
