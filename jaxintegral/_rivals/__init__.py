"""Other default Bayes factors and model weights, for the programs of a finished comparison."""
