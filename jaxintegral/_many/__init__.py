"""Many data sets in one call, and design analyses on top of that."""
