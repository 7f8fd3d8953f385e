"""How often two standard errors cover the reference: python benchmarks/calibration.py [SEEDS]

Each estimator runs under the stopping rule of `tol`. The reference's own error is added in.
"""

import sys
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

import numpy as np
from cases import REFERENCE, case

import jaxintegral as ji

PROBLEMS = ("exponential/0.05", "normal/0.05", "anova/0.05/1", "shapes/lifetimes")
TOLERANCES = {"conditional": 0.01, "chib": 0.02, "monte_carlo": 0.03}

if __name__ == "__main__":
    seeds = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    warnings.simplefilter("error", ji.AccuracyWarning)
    for estimator, tol in TOLERANCES.items():
        for name in PROBLEMS:
            reference, scores = REFERENCE[name], []
            for seed in range(seeds):
                result = ji.compare(*case(name), estimator=estimator, tol=tol, seed=seed)
                for model, value in reference["log_evidence"].items():
                    error = np.hypot(result.mcse[model], reference["mcse"][model])
                    scores.append((result.log_evidence[model] - value) / error)
            figures = f"covered {np.mean(np.abs(scores) < 2):.1%}  mean z {np.mean(scores):+.2f}"
            print(f"{estimator:<12} tol {tol}  {name:<17} {figures}", flush=True)
