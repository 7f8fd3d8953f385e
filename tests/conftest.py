"""Workers that run side by side must not each start a thread of linear algebra for every core."""

import os

if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
