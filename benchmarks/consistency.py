"""The true model's mean posterior probability as the sample grows, under null and alternative.

    python benchmarks/consistency.py [--replicates 40]

The replicates of one cell run in one chain, through the programs that the analysis itself builds.
Exits with status 1 unless every row rises.
"""

import argparse
import sys

import numpy as np

import jaxintegral as ji

SIZES = (12, 48, 192, 768)
TOL = 0.05  # far below the variation between data sets


def ttest(generator, n, effect):
    data = {"y": generator.normal(0.5 * effect, size=n)}
    return data, lambda: ji.ttest(data["y"], tol=TOL), "nonzero" if effect else "zero"


def anova(generator, n, effect):
    group = np.arange(n) % 3
    data = {"y": generator.normal(0.5 * effect * group), "group": group}
    return data, lambda: ji.anova("y ~ group", data, tol=TOL), "group" if effect else "1"


def regression(generator, n, effect):
    x = generator.normal(size=(n, 2))
    y = generator.normal(0.5 * effect * x[:, 0])
    frame = {"y": y, "x1": x[:, 0], "x2": x[:, 1]}
    data = {"y": y, "x": x - x.mean(axis=0)}
    return data, lambda: ji.select_variables("y ~ x1 + x2", frame), "x1" if effect else "1"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=40)
    replicates, generator, rising = parser.parse_args().replicates, np.random.default_rng(0), True
    print("| Analysis | True model | " + " | ".join(f"n = {n}" for n in SIZES) + " |")
    print("| --- " * (2 + len(SIZES)) + "|")
    for simulate in (ttest, anova, regression):
        models = simulate(generator, SIZES[0], 0)[1]().models
        for effect in (0, 1):
            means, cells = [], []
            for n in SIZES:
                drawn = [simulate(generator, n, effect) for _ in range(replicates)]
                truth = drawn[0][2]
                results = ji.compare_many(models, [data for data, _, _ in drawn], tol=TOL)
                p = np.array([result.probabilities[truth] for result in results])
                means.append(p.mean())
                cells.append(f"{p.mean():.2f} ({p.std(ddof=1) / np.sqrt(replicates):.2f})")
            print(f"| {simulate.__name__} | `{truth}` | {' | '.join(cells)} |", flush=True)
            rising &= all(np.diff(means) > -1e-9)
    return 0 if rising else 1


if __name__ == "__main__":
    sys.exit(main())
