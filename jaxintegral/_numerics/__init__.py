"""Random numbers, special laws and small linear algebra for compiled code."""
