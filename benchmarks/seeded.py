"""Every digit of one seeded comparison for each way of training.

Run it before and after a change that should alter none, and compare the two outputs.
"""

import sys
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

from one_of_each import CASES, model_and_data

import jaxintegral as ji

if __name__ == "__main__":
    warnings.simplefilter("ignore", ji.AccuracyWarning)  # the draws are too few for some
    for name in sys.argv[1:] or CASES:
        model, data = model_and_data(name)
        result = ji.compare({"model": model, "twin": model}, data, num_draws=4096)
        evidence, error = result.log_evidence["model"], result.mcse["model"]
        print(f"{name}: {evidence!r} +- {error:.4f}; {result.samplers['model']}", flush=True)
