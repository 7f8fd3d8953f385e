"""False positives and power in small and large designs: python benchmarks/error_rates.py --help

Each cell is a design, a number of rows for each of its cells, and a law of the rows. Studies go
through `design_analysis` and `compare_formulas` with their defaults, but for a coarser `tol`.
BayesFactor joins the normal cells, for which Rscript with that package must be on the path.

Nearly all the time would go to null studies that favour the null. So a factor is computed only
where a classical p-value is under SCREEN, and counts as 0 elsewhere. The column "at the screen"
has the largest factor among the last tenth to pass it, and shows how far that is from mattering.
"""

import argparse
import itertools
import subprocess
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy import special, stats

import jaxintegral as ji

ROWS, LAWS, THRESHOLDS = (2, 3, 5, 10, 30), ("normal", "binomial", "poisson"), (3, 10, 100)
TRIALS, MEAN_COUNT, TOL, SCREEN, WITH_AN_EFFECT = 10, 5.0, 0.15, 0.2, 16
# One row's standard deviation on the scale of the link, so that effects are alike under all laws.
NOISE = {"normal": 1.0, "binomial": 2.0 / np.sqrt(TRIALS), "poisson": 1.0 / np.sqrt(MEAN_COUNT)}


@dataclass(frozen=True)
class Design:
    """Factors `a` and `b` with these levels, or covariates; `unit` numbers each cell's rows."""

    name: str
    null: str
    tested: str
    levels: tuple[int, int] = (1, 1)
    covariates: int = 0

    @property
    def formulas(self):
        return [f"y ~ {self.null}", f"y ~ {self.null} + {self.tested}".replace("~ 1 +", "~")]

    def frame(self, rows):
        a, b = self.levels if not self.covariates else (self.covariates + 1, 1)
        cells = itertools.product(range(a), range(b), range(rows))
        frame = pd.DataFrame(cells, columns=["a", "b", "unit"]).map("level{}".format)
        x = np.random.default_rng(0).normal(size=(self.covariates, len(frame)))
        return frame.assign(**{f"x{number}": column for number, column in enumerate(x)})

    def predictor(self, frame, effect, generator):
        """In units of the noise. The null's terms are real; the tested ones have SD `effect`."""
        a, b, unit = (frame[name].factorize()[0] for name in ("a", "b", "unit"))
        table = generator.normal(size=(a.max() + 1, b.max() + 1))
        table -= table.mean(axis=0)
        others = generator.normal(size=unit.max() + 1)[unit] * ("unit" in self.null)
        if b.any():
            table -= table.mean(axis=1, keepdims=True)
            others = sum(np.linspace(-1.0, 1.0, code.max() + 1)[code] for code in (a, b))
        x = frame.filter(regex=r"x\d").to_numpy()
        signal = x @ generator.normal(size=self.covariates) if self.covariates else table[a, b]
        return others + effect * signal / signal.std()


def regression(size):
    terms = " + ".join(f"x{number}" for number in range(size))
    return Design(f"Regression, {size}", "1", terms, covariates=size)


DESIGNS = [
    *(Design(f"One-way, {groups - 1}", "1", "a", (groups, 1)) for groups in (2, 5, 21)),
    Design("Two-way, 1", "a + b", "a:b", (2, 2)),
    Design("Two-way, 12", "a + b", "a:b", (4, 5)),
    Design("Blocked, 2", "unit", "a", (3, 1)),
    Design("Repeated, 2", "(1 | unit)", "a", (3, 1)),
    *map(regression, (1, 5, 20)),
]


def studies_of(design, rows, law, effect, count, generator):
    frame = design.frame(rows)
    linear = NOISE[law] * np.array(
        [design.predictor(frame, effect, generator) for _ in range(count)]
    )
    if law == "normal":
        responses = generator.normal(linear)
    elif law == "poisson":
        responses = generator.poisson(MEAN_COUNT * np.exp(linear))
    else:
        responses = generator.binomial(TRIALS, special.expit(linear))
    return [frame.assign(y=y, trials=TRIALS) for y in responses]


def p_values(design, law, studies):
    """Of the F test, or for counts of the chi-squared test on a scale where the variance is 1."""
    y, frame = np.array([study["y"] for study in studies]).T, studies[0]
    frame = frame.assign(**{"1": 1.0, "a:b": frame["a"] + frame["b"], "(1 | unit)": frame["unit"]})
    if law == "poisson":
        y = 2.0 * np.sqrt(y + 3 / 8)
    elif law == "binomial":
        y = 2.0 * np.sqrt(TRIALS + 0.5) * np.arcsin(np.sqrt((y + 3 / 8) / (TRIALS + 3 / 4)))
    fits = []
    for terms in (design.null, f"{design.null} + {design.tested}"):
        x = pd.get_dummies(frame[terms.split(" + ")]).to_numpy(float)
        coefficients, _, rank, _ = np.linalg.lstsq(x, y)
        fits.append((np.sum((y - x @ coefficients) ** 2, axis=0), len(y) - rank))
    (more, more_df), (less, df) = fits
    if law != "normal":
        return stats.chi2.sf(more - less, more_df - df)
    return stats.f.sf((more - less) / (more_df - df) / (less / df), more_df - df, df)


def ours(design, law, studies):
    """Log factors for the tested terms; NaN for a study that is refused."""
    null, alternative = design.formulas
    trials = {"trials": "trials"} if law == "binomial" else {}
    waiting = iter(studies)
    plan = ji.design_analysis(
        lambda frame: ji.compare_formulas([null, alternative], frame, family=law, **trials),
        lambda generator, size: next(waiting),
        [len(studies[0])],
        truth=alternative,
        studies=len(studies),
        tol=TOL,
    )
    return plan.log_bayes_factors.to_numpy().ravel()


def bayes_factor_package(design, studies):
    null, alternative = (formula.replace("(1 | unit)", "unit") for formula in design.formulas)
    random = '"unit"' if "|" in design.null else "NULL"
    script = f"""
        suppressMessages(library(BayesFactor))
        fit <- function(formula, study) if (length(all.vars(formula)) == 1) 0 else
            lmBF(formula, study, {random}, iterations = 1000, progress = FALSE)@bayesFactor$bf
        rows <- read.csv("studies.csv", stringsAsFactors = TRUE)
        for (study in split(rows, rows$study))
            cat(fit({alternative}, study) - fit({null}, study), "\\n")
    """
    with TemporaryDirectory() as folder:
        table = pd.concat(studies, keys=range(len(studies)), names=["study", "row"])
        table.to_csv(Path(folder, "studies.csv"))
        run = subprocess.run(
            ["Rscript", "-"], input=script, cwd=folder, capture_output=True, text=True, check=True
        )
    return np.array(run.stdout.replace("NA", "nan").split(), float)


def shares(log_factors, nulls):
    """From the factors of the screened nulls, by rising p-value, then of those with an effect."""
    null, real = np.split(log_factors, [-WITH_AN_EFFECT])
    return {f"above {k}": np.sum(null > np.log(k)) / nulls for k in THRESHOLDS} | {
        "power": np.mean(real > np.log(10)),
        "refused": np.isnan(log_factors).mean(),
        "at the screen": np.exp(np.nanmax(null[-(null.size // 10 + 1) :])),
    }


def cell(design, rows, law, nulls, with_r=False):
    """By method. Power is the share above 10 when the effect has the SD of the noise."""
    generator = np.random.default_rng([DESIGNS.index(design), rows, LAWS.index(law)])
    real = studies_of(design, rows, law, 1.0, WITH_AN_EFFECT, generator)
    studies = studies_of(design, rows, law, 0.0, nulls, generator)
    p = p_values(design, law, studies)
    studies = [studies[number] for number in np.argsort(p)[: np.sum(p < SCREEN)]] + real
    found = {"jaxintegral": shares(ours(design, law, studies), nulls)}
    if with_r and law == "normal":
        found["BayesFactor"] = shares(bayes_factor_package(design, studies), nulls)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=400, help="null studies in each cell")
    parser.add_argument(
        "--designs", nargs="+", default=[""], help="only those whose names start so"
    )
    parser.add_argument("--rows", type=int, nargs="+", default=ROWS)
    parser.add_argument("--laws", nargs="+", default=LAWS, choices=LAWS)
    parser.add_argument("--without-r", action="store_true")
    asked = parser.parse_args()
    warnings.simplefilter("ignore", ji.AccuracyWarning)  # a study with a warning still counts
    print("design;law;rows;method;studies;above 3;above 10;above 100;power;refused;at the screen;s")
    designs = [design for design in DESIGNS if design.name.startswith(tuple(asked.designs))]
    for law, design, rows in itertools.product(asked.laws, designs, asked.rows):
        start = time.perf_counter()
        for method, found in cell(design, rows, law, asked.studies, not asked.without_r).items():
            figures = [f"{share:.4f}" for share in found.values()]
            seconds = f"{time.perf_counter() - start:.0f}"
            line = design.name, law, rows, method, asked.studies, *figures, seconds
            print(*line, sep=";", flush=True)
