"""The fit to the real data with latent effects integrated out."""
