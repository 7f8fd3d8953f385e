"""Models with latent effects, from reading their programs to training them."""
