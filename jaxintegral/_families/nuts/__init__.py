"""The route for a model that no exact family matches: NUTS on each training posterior."""
