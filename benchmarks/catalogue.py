"""The evidence of a one-parameter proper model against quadrature, over NumPyro's catalogue.

    python benchmarks/catalogue.py [seed] [first case]

Each law serves as a prior and as the law of the responses. It fails if any evidence is more than
four standard errors out without a warning.
"""

import sys
import warnings
from collections import Counter
from pathlib import Path

import jaxintegral as ji

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from catalogue import CASES, evidence


def verdict(role, name, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found, error, expected = evidence(role, name, seed)
        except (ji.ModelError, ji.DataError) as refusal:
            return "refused", str(refusal)
    figures = f"{found:.4f} +- {error:.4f} against {expected:.4f}"
    if caught:
        return "warned", f"{figures}: {' '.join(str(caught[0].message).split())}"
    return "right" if abs(found - expected) < 4 * error else "WRONG", figures


def main(seed=0, first=0):
    tally = Counter()
    for role, name in CASES[int(first) :]:
        kind, detail = verdict(role, name, int(seed))
        tally[kind] += 1
        print(f"{kind:8}{role:9}{name:32}{detail}", flush=True)
    print(dict(tally))
    return tally["WRONG"]


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
