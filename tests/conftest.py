"""What workers need in order to run side by side."""

import importlib
import os
import warnings

# They must not each start a thread of linear algebra for every core.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_xdist_setupnodes():
    """ArviZ writes a stamp on each day's first import, and fails if two processes do so at once."""
    with warnings.catch_warnings(action="ignore"):
        importlib.import_module("arviz")
