"""Wrappers that give a program default priors."""
