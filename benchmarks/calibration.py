"""How often two standard errors cover the reference.

    python benchmarks/calibration.py [SEEDS] [effects | laws [NAME]]

Each estimator runs under the stopping rule of `tol`. The reference's own error is added in. With
`effects`, the problems are two with latent effects; with `laws`, a gated and a multivariate one,
or the case of `tests/any_law.py` that is named.
"""

import itertools
import sys
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

import any_law
import hierarchies
import numpy as np
import pandas as pd
from cases import REFERENCE, case

import jaxintegral as ji

PROBLEMS = ("exponential/0.05", "normal/0.05", "anova/0.05/1", "shapes/lifetimes")
TOLERANCES = {"conditional": 0.01, "chib": 0.02, "monte_carlo": 0.03}

EFFECTS = ("effects/dyestuff", "effects/schools")
LAWS = ("vectors/correlation", "laws/inflated")


def report(name, problem, seeds, estimator, tol):
    reference, gaps, errors = REFERENCE[name], [], []
    truth, own_error = pd.Series(reference["log_evidence"]), pd.Series(reference["mcse"])
    for seed in range(seeds):
        result = ji.compare(*problem, estimator=estimator, tol=tol, seed=seed)
        gaps.append(result.log_evidence - truth)
        errors.append(result.mcse)
    gaps, errors = (pd.DataFrame(rows).reset_index(drop=True) for rows in (gaps, errors))
    stated, combined = gaps / errors, gaps / np.sqrt(errors**2 + own_error**2)
    print(
        f"{estimator:<12} tol {tol}  {name:<17} covered {np.mean(combined.abs() < 2):.1%}, by our "
        f"error alone {np.mean(stated.abs() < 2):.1%}  mean z {combined.mean(axis=None):+.2f}",
        flush=True,
    )


if __name__ == "__main__":
    seeds = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    warnings.simplefilter("error", ji.AccuracyWarning)
    if sys.argv[2:] == ["effects"]:
        for name in EFFECTS:
            report(name, hierarchies.case(name), seeds, "conditional", 0.01)
    elif sys.argv[2:3] == ["laws"]:
        for name in sys.argv[3:] or LAWS:
            report(name, any_law.case(name), seeds, "conditional", 0.03)
    else:
        for (estimator, tol), name in itertools.product(TOLERANCES.items(), PROBLEMS):
            report(name, case(name), seeds, estimator, tol)
