"""The posterior given the real data, and its normalising constant, without a closed form."""
