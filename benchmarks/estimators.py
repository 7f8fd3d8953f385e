"""The experiment of the paper's Section 7, with the conditional estimator added.

The last row of the paper's ANOVA table, with 10,000 prior draws, of which Chib's estimator gives
5,000 to its Metropolis-Hastings chain. Prints the spread of P(equal means) over 100 repeats.
"""

import sys
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

import numpy as np
from cases import case

import jaxintegral as ji

THIRD_MEANS = ("0", "0.75", "1", "1.5")

if __name__ == "__main__":
    warnings.simplefilter("ignore", ji.AccuracyWarning)  # equation 1 earns some at this size
    print(f"{'third mean':<12}", *(f"{mean:>16}" for mean in THIRD_MEANS))
    for estimator in ("monte_carlo", "chib", "conditional"):
        cells = []
        for mean in THIRD_MEANS:
            models, data = case(f"anova/0.005/{mean}")
            results = ji.compare_many(
                models, [data] * 100, alpha=0.005, num_draws=10_000, estimator=estimator
            )
            found = [result.probabilities["equal"] for result in results]
            cells.append(f"{np.mean(found):.3f} sd {np.std(found, ddof=1):.4f}".rjust(16))
        print(f"{estimator:<12}", *cells, flush=True)
