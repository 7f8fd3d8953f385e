"""The Markov chain that passes imaginary training samples between the models."""
