"""Posterior samplers: the exact families that can be recognised, and the general fallback."""
