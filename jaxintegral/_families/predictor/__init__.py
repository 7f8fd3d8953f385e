"""The one trainer for rows with a linear predictor, with or without effects."""
