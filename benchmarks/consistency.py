"""The true model's mean posterior probability as the sample grows, under each of the rivals.

    python benchmarks/consistency.py [--replicates N] [analyses | laws | ordinal | gate | ...]

`analyses`, the default, runs the programs that three analyses build, with 40 replicates. `laws`
runs every pair of `rival_laws.py`, with 8, and a pair's name runs it alone on the same data.
Exits with status 1 unless every row rises.
"""

import argparse
import sys
import zlib

import numpy as np
from rival_laws import PAIRS

import jaxintegral as ji

SIZES = (12, 48, 192, 768)
TOL, LAWS_TOL = 0.05, 0.1  # far below the variation between data sets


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


def report(case, truth, by_size):
    """Prints a row from the results at each size, and says whether it rises."""
    p = np.array([[result.probabilities[truth] for result in results] for results in by_size])
    means, errors = p.mean(axis=1), p.std(axis=1, ddof=1) / np.sqrt(p.shape[1])
    cells = (f"{mean:.2f} ({error:.2f})" for mean, error in zip(means, errors, strict=True))
    print(f"| {case} | `{truth}` | {' | '.join(cells)} |", flush=True)
    return all(np.diff(means) > -1e-9)


def analyses(replicates):
    generator = np.random.default_rng(0)
    print("| Analysis | True model | " + " | ".join(f"n = {n}" for n in SIZES) + " |")
    print("| --- " * (2 + len(SIZES)) + "|")
    for simulate in (ttest, anova, regression):
        models = simulate(generator, SIZES[0], 0)[1]().models
        for effect in (0, 1):
            by_size = []
            for n in SIZES:
                drawn = [simulate(generator, n, effect) for _ in range(replicates)]
                by_size.append(ji.compare_many(models, [data for data, _, _ in drawn], tol=TOL))
            yield report(simulate.__name__, drawn[0][2], by_size)


def laws(names, replicates):
    print("| Case | True model | Few rows | Many rows |\n" + "| --- " * 4 + "|")
    for name in names:
        pair, generator = PAIRS[name], np.random.default_rng(zlib.crc32(name.encode()))
        models, by_size = pair.models(), []
        for n in pair.sizes:
            drawn = [pair.simulate(generator, n, larger) for larger in (0, 1) * replicates]
            by_size.append(ji.compare_many(models, drawn, tol=LAWS_TOL))
        for larger, truth in enumerate(pair.names):
            yield report(name, truth, [results[larger::2] for results in by_size])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["analyses"])
    parser.add_argument("--replicates", type=int)
    options, known = parser.parse_args(), ["analyses", "laws", *PAIRS]
    if unknown := [name for name in options.cases if name not in known]:
        parser.error(f"there is no case {unknown[0]!r}; choose from {', '.join(known)}")
    rising = []
    if "analyses" in options.cases:
        rising += analyses(options.replicates or 40)
    if names := [name for name in PAIRS if {name, "laws"} & set(options.cases)]:
        rising += laws(names, options.replicates or 8)
    return 0 if all(rising) else 1


if __name__ == "__main__":
    sys.exit(main())
