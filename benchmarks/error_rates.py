"""False positives and power, beside BayesFactor: python benchmarks/error_rates.py [STUDIES]

Each study is looked at ten times as it grows. It needs Rscript with the package BayesFactor.

Nearly all the time would go to data that favour the null, so a Bayes factor is computed only where
the classical p-value is under SCREEN, and counts as 0 elsewhere. The last line of each test shows
how far that is from mattering.
"""

import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import jaxintegral as ji

LOOKS, FIXED_LOOK = np.arange(1, 11), 3
SCREEN, LEVELS, TOL = 0.2, (0.05, 0.01), 0.03
AT_ONCE = 128


def common_mean(y):
    mu, sigma = numpyro.sample("mu", ji.Flat()), numpyro.sample("sigma", ji.LogFlat())
    numpyro.sample("y", dist.Normal(mu, sigma), obs=y)


def linear(y, x):
    beta = numpyro.sample("beta", ji.Flat().expand([x.shape[1]]))
    numpyro.sample("y", dist.Normal(x @ beta, numpyro.sample("sigma", ji.LogFlat())), obs=y)


def f_test(data):
    """R squared, the F statistic and its p-value, against a common mean."""
    y, x = data["y"], data["x"]
    share = 1.0 - np.linalg.lstsq(x, y)[1][0] / (y.size * y.var())
    between, within = x.shape[1] - 1, y.size - x.shape[1]
    f = share / (1.0 - share) * within / between
    return share, f, stats.f.sf(f, between, within)


@dataclass(frozen=True)
class Test:
    name: str
    models: list  # the null first
    study: Callable  # of a generator and an effect: the data at each look
    effect: float
    p_value: Callable
    in_r: Callable  # of the data: an expression for BayesFactor's default log Bayes factor


def groups_test(name, means, effect, in_r):
    """Ten more rows in each group at each look."""

    def study(generator, effect):
        x = np.tile(np.eye(len(means)), (10 * LOOKS[-1], 1))
        y = effect * x @ means + generator.normal(size=len(x))
        return [{"y": y[:n], "x": x[:n]} for n in 10 * len(means) * LOOKS]

    return Test(name, [common_mean, linear], study, effect, lambda data: f_test(data)[2], in_r)


def regression_study(generator, effect):
    """Twenty more rows at each look, of three predictors with correlations of 0.3."""
    x = generator.multivariate_normal(np.zeros(3), 0.3 + 0.7 * np.eye(3), 20 * LOOKS[-1])
    y = effect * x[:, 0] + generator.normal(size=len(x))
    return [{"y": y[:n], "x": np.c_[np.ones(n), x[:n] - x[:n].mean(axis=0)]} for n in 20 * LOOKS]


def proportions_study(generator, effect):
    """Twenty more trials in each of two groups at each look."""
    added = generator.binomial(20, [0.3, 0.3 + effect], (LOOKS.size, 2))
    pairs = zip(added.cumsum(axis=0), 20 * LOOKS, strict=True)
    return [{"successes": k, "trials": np.full(2, n)} for k, n in pairs]


def two_by_two(data):
    return np.c_[data["successes"], data["trials"] - data["successes"]]


def score_test(data):
    table = two_by_two(data)
    return stats.chi2_contingency(table, correction=False).pvalue if table.sum(0).all() else 1.0


def tests():
    def t_in_r(data):
        size = len(data["y"]) // 2
        return f"ttest.tstat({np.sqrt(f_test(data)[1])}, {size}, {size})$bf"

    def anova_in_r(data):
        return f"oneWayAOV.Fstat({f_test(data)[1]}, {len(data['y']) / 4}, 4)$bf"

    def regression_in_r(data):
        return f"linearReg.R2stat({len(data['y'])}, 3, {f_test(data)[0]})$bf"

    def proportions_in_r(data):
        table = f"matrix(c({', '.join(map(str, two_by_two(data).T.ravel()))}), 2)"
        return f"contingencyTableBF({table}, 'indepMulti', 'rows')@bayesFactor$bf"

    yield groups_test("t-test", np.array([0.0, 1.0]), 0.6, t_in_r)
    yield groups_test("ANOVA", np.array([0.0, 1.0, 2.0, 3.0]) / 3, 0.7, anova_in_r)
    yield Test(
        "Regression",
        [common_mean, linear],
        regression_study,
        0.4,
        lambda data: f_test(data)[2],
        regression_in_r,
    )
    models = list(ji.proportions([1, 1], 2).models.values())
    yield Test("Proportions", models, proportions_study, 0.2, score_test, proportions_in_r)


def ours(test, datasets):
    models, found = dict(zip(("null", "alternative"), test.models, strict=True)), []
    for start in range(0, len(datasets), AT_ONCE):
        results = ji.compare_many(models, datasets[start : start + AT_ONCE], tol=TOL, seed=start)
        found += [result.log_bayes_factor("alternative", "null") for result in results]
    return found


def theirs(test, datasets):
    lines = (f"cat({test.in_r(data)}, '\\n')" for data in datasets)
    script = "\n".join(["suppressMessages(library(BayesFactor))", *lines])
    run = subprocess.run(["Rscript", "-"], input=script, capture_output=True, text=True, check=True)
    return np.array(run.stdout.split(), float)


def log_factors(test, datasets):
    """Ours and BayesFactor's for each data set, and the p-values."""
    p = np.array([test.p_value(data) for data in datasets])
    chosen = [data for data, own in zip(datasets, p, strict=True) if own < SCREEN]
    found = np.full((2, p.size), -np.inf)
    found[:, p < SCREEN] = ours(test, chosen), theirs(test, chosen)
    return found, p


def report(test, studies, generator):
    nulls = [test.study(generator, 0.0) for _ in range(studies)]
    found, p = log_factors(test, [study[look] for look in range(LOOKS.size) for study in nulls])
    null = found.reshape(2, LOOKS.size, studies)
    real = [test.study(generator, test.effect)[FIXED_LOOK - 1] for _ in range(studies // 2)]
    alternative = log_factors(test, real)[0]
    for name, own, effect in zip(("jaxintegral", "BayesFactor"), null, alternative, strict=True):
        fixed = own[FIXED_LOOK - 1]
        shares = [np.mean(x > np.log(k)) for x in (own[0], fixed, own.max(axis=0)) for k in (3, 10)]
        shares += [np.mean(effect > np.quantile(fixed, 1 - a, method="higher")) for a in LEVELS]
        shares += [np.mean(effect > np.log(3))]
        print(f"| {test.name} | {name} |", " | ".join(f"{share:.1%}" for share in shares), "|")
    edge = np.exp(found[:, (p > 0.9 * SCREEN) & (p < SCREEN)].max(axis=1))
    print(f"  The largest factors near the screen: {edge.round(2)}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("always", ji.AccuracyWarning)
    print("Null above 3 and 10: first look, fixed size, any look. Power at 5%, at 1%, above 3.")
    for number, test in enumerate(tests()):
        report(test, int(sys.argv[1]) if len(sys.argv) > 1 else 1000, np.random.default_rng(number))
    print(f"{time.process_time() / 60:.1f} CPU minutes in Python")
