"""Variable selection at real sizes, timed beside BayesFactor::regressionBF.

    python benchmarks/selection.py               # every case; R takes many minutes on UScrime
    python benchmarks/selection.py forty groups  # some cases
    python benchmarks/selection.py --without-r   # our times alone
    python benchmarks/selection.py coverage      # how often stated errors cover, over 50 seeds

Each case runs in a fresh process, so our time includes all compilation. Neither time includes
loading the package.
"""

import json
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

DATA = Path(__file__).parents[1] / "tests" / "data"
EIGHT_SLOPES = [1.0, -1.0, 0.8, -0.8, 0.6, -0.6, 0.5, 0.5]
SEEDS = 50
REGRESSION_BF = """
if (!suppressMessages(require(BayesFactor, quietly = TRUE))) quit()
frame <- read.csv(file("stdin"))
cat(system.time(regressionBF(y ~ ., frame, progress = FALSE))[["elapsed"]])
"""


def regression(rows, terms, slopes, correlation, binary=False):
    """Equally correlated standard normal predictors, of which the first few matter."""
    generator = np.random.default_rng(1)
    x = np.sqrt(1 - correlation) * generator.normal(size=(rows, terms))
    x += np.sqrt(correlation) * generator.normal(size=(rows, 1))
    mean = x[:, : len(slopes)] @ slopes
    y = mean > generator.logistic(size=rows) if binary else mean + generator.normal(size=rows)
    return pd.DataFrame(x).add_prefix("x").assign(y=y.astype(float))


def crime():
    frame = pd.read_csv(DATA / "UScrime.csv")
    return frame.assign(**{name: np.log(frame[name]) for name in frame if name != "So"})


def groups():
    """Their means differ by about as much as it takes to leave both models probable."""
    generator, group = np.random.default_rng(1), np.repeat(np.arange(100), 5)
    y = generator.normal(0.0, 0.6, 100)[group] + generator.normal(size=group.size)
    return pd.DataFrame({"g": pd.Categorical(group), "y": y})


@dataclass(frozen=True)
class Case:
    label: str
    frame: Callable[[], pd.DataFrame]
    options: dict = field(default_factory=dict)
    beside_r: bool = False
    true_terms: int = 0  # that must be found
    analysis: str = "select_variables"


CASES = {
    "ten": Case(
        "Ten terms, 50 rows, three weak effects",
        lambda: regression(50, 10, [0.8, 0.5, 0.3], 0.2),
        beside_r=True,
    ),
    "ten_strong": Case(
        "Ten terms, 50 rows, eight effects",
        lambda: regression(50, 10, [2, 2, 1.5, 1, 1, 0.7, 0.4, 0.3], 0.2),
        beside_r=True,
    ),
    "crime": Case("UScrime, 32,768 models", crime, beside_r=True),
    "forty": Case(
        "40 terms, 500 rows", lambda: regression(500, 40, EIGHT_SLOPES, 0.5), true_terms=8
    ),
    "hundred": Case(
        "100 terms, 500 rows, beta-binomial prior",
        lambda: regression(500, 100, EIGHT_SLOPES, 0.5),
        {"model_prior": "beta-binomial"},
        true_terms=8,
    ),
    "logistic": Case(
        "Logistic, two terms, 50,000 rows",
        lambda: regression(50_000, 2, [0.5], 0.5, binary=True),
        {"family": "binomial"},
    ),
    "groups": Case("One-way ANOVA, 100 groups of 5", groups, analysis="anova"),
}


def time_ours(case):
    import jaxintegral as ji

    frame, start = case.frame(), time.perf_counter()
    result = getattr(ji, case.analysis)("y ~ .", frame, **case.options)
    seconds = time.perf_counter() - start
    unit = 2**20 if sys.platform == "darwin" else 2**10
    figures = {
        "seconds": seconds,
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit,
        "error": result.inclusion_mcse.max(),
        "found": int((result.inclusion[: case.true_terms] > 0.5).sum()),
        "warnings": len(result.warnings),
    }
    print(json.dumps(figures))


def output_of(command, text=None):
    return subprocess.run(command, input=text, stdout=subprocess.PIPE, text=True, check=True).stdout


def table(names, with_r):
    print("| Case | Inclusion error | Time | Peak memory | regressionBF | Ratio |")
    print("| --- | --- | --- | --- | --- | --- |")
    for case, name in ((CASES[name], name) for name in names):
        ours, rival = json.loads(output_of([sys.executable, __file__, "--ours", name])), " | "
        if case.beside_r and with_r and shutil.which("Rscript"):
            text = output_of(["Rscript", "-e", REGRESSION_BF], case.frame().to_csv(index=False))
            rival = f"{float(text):.1f} s | {ours['seconds'] / float(text):.3f}" if text else rival
        label = case.label + f"; {ours['found']} of {case.true_terms} found" * bool(case.true_terms)
        label += " (with a warning)" * bool(ours["warnings"])
        cost = f"{ours['seconds']:.1f} s | {ours['megabytes']:.0f} MB"
        print(f"| {label} | {ours['error']:.4f} | {cost} | {rival} |", flush=True)


def coverage():
    """The reference has an error of its own, which the second figure adds to ours."""
    import jaxintegral as ji

    reference = json.loads((DATA / "reference.json").read_text())["search/crime"]
    truth, own_error = pd.Series(reference["inclusion"]), pd.Series(reference["mcse"])
    gaps, errors, as_in_the_reference = [], [], {"model_prior": "uniform", "copies": "always"}
    for seed in range(SEEDS):
        result = ji.select_variables("y ~ .", crime(), seed=seed, **as_in_the_reference)
        gaps.append((result.inclusion - truth).abs())
        errors.append(result.inclusion_mcse)
    gaps, errors = (pd.DataFrame(rows).reset_index(drop=True) for rows in (gaps, errors))
    stated, combined = gaps <= 2 * errors, gaps <= 2 * np.sqrt(errors**2 + own_error**2)
    print(f"Over {SEEDS} seeds and {truth.size} terms, two stated errors cover the reference in")
    print(f"{stated.mean(axis=None):.1%} of cases. With the reference's own error, they cover in")
    print(f"{combined.mean(axis=None):.1%}.")
    print(stated.mean().rename("stated errors, by term").to_string())


if __name__ == "__main__":
    words = [word for word in sys.argv[1:] if not word.startswith("--")]
    if "--ours" in sys.argv:
        time_ours(CASES[words[0]])
    elif words == ["coverage"]:
        coverage()
    else:
        table(words or list(CASES), "--without-r" not in sys.argv)
