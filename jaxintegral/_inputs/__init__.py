"""The arguments of the public functions, checked and made plain."""
