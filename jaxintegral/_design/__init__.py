"""Which rows make up a training sample for each model."""
