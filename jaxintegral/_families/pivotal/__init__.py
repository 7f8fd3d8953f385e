"""The exact sampler for models whose improper sites only shift or scale the response."""
