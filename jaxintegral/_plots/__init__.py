"""The plots, and the reruns that some of them need."""
