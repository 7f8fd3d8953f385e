"""Hypotheses, post hoc tests and estimates: python benchmarks/hypotheses.py [CASE ...]

The cases are consistency, equal_groups, coverage, bayesfactor and speed. `bayesfactor` needs
Rscript with the package BayesFactor. `speed` times whole processes, compilation included.
"""

import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS

import jaxintegral as ji

DATA = Path(__file__).parent.parent / "tests" / "data"
FOUR = {  # as `hypotheses` takes them, and as `restrict` does
    "a = b = c = d": "mu[0] = mu[1] = mu[2] = mu[3]",
    "a < b < c < d": "mu[0] < mu[1] < mu[2] < mu[3]",
    "a = b < c = d": "mu[0] = mu[1] < mu[2] = mu[3]",
}


def groups(generator, means, rows):
    """Groups a, b and so on, each of so many rows, with a standard deviation of one."""
    labels = list("abcdef"[: len(means)])
    y = generator.normal(np.repeat(means, rows))
    return pd.DataFrame({"y": y, "g": np.repeat(labels, rows)})


def mean_and_error(values, spec=".2f"):
    return f"{np.mean(values):{spec}} ({np.std(values, ddof=1) / np.sqrt(len(values)):{spec}})"


def consistency(replicates=20, sizes=(10, 40, 160)):
    rivals = ["a = b = c", "a < b < c", "a = b < c", "a < b = c"]
    truths = {
        "a < b < c": (
            [0.0, 0.5, 1.0],
            lambda frame: ji.hypotheses("y ~ g", frame, rivals, tol=0.1),
        ),
        "a = b, c": ([0.0, 0.0, 0.75], lambda frame: ji.post_hoc("y ~ g", frame, tol=0.1)),
    }
    print("| True model | " + " | ".join(f"{rows} rows a group" for rows in sizes) + " |")
    print("| --- " * (1 + len(sizes)) + "|")
    for truth, (means, analyse) in truths.items():
        generator, cells = np.random.default_rng(0), []
        for rows in sizes:
            results = [analyse(groups(generator, means, rows)) for _ in range(replicates)]
            cells.append(mean_and_error([result.probabilities[truth] for result in results]))
        print(f"| `{truth}` | {' | '.join(cells)} |", flush=True)


def equal_groups(replicates=60, rows=20):
    generator = np.random.default_rng(0)
    frames = [groups(generator, np.zeros(6), rows) for _ in range(replicates)]
    largest = pd.DataFrame([ji.post_hoc("y ~ g", frame, tol=0.3).pairs.max() for frame in frames])
    print(f"Of {replicates} data sets with six equal groups of {rows}, some pair has")
    for column, threshold in (("bayes_factor", 3), ("posterior", 0.5)):
        count = (largest[column] > threshold).sum()
        print(f"  {column} above {threshold} in {count}; at most {largest[column].max():.2f}")


def coverage(replicates=200, rows=10):
    generator, covered = np.random.default_rng(0), []
    truth = pd.Series({"a - b": -0.5, "a - c": -1.0, "b - c": -0.5})
    for _ in range(replicates):
        result = ji.anova("y ~ g", groups(generator, [0.0, 0.5, 1.0], rows), tol=0.1)
        gaps = result.differences("g", model="g")
        covered.append(truth.between(gaps["lower"], gaps["upper"]).mean())
    print(f"95% intervals cover {mean_and_error(covered, '.1%')}, in {replicates} data sets")


def in_r(x, y, expression):
    """The values of an expression in x, y and bf(), which extracts Bayes factors."""
    x, y = (", ".join(map(repr, column.tolist())) for column in (x, y))
    script = (
        "suppressMessages(library(BayesFactor)); bf <- function(b) extractBF(b)$bf\n"
        f"x <- c({x})\ny <- c({y})\ncat({expression})\n"
    )
    output = subprocess.check_output(["Rscript", "-"], input=script, text=True)
    return [float(word) for word in output.split()]


def bayesfactor():
    trees, anorexia = (pd.read_csv(DATA / f"{name}.csv") for name in ("trees", "anorexia"))
    print("| Bayes factor | Ours | BayesFactor, `rscale=1` | At its default |")
    print("| --- " * 4 + "|")

    def row(label, ours, x, y, call):
        theirs = in_r(x, y, f"{call.format(1)}, {call.format(repr('medium'))}")
        print(f"| {label} | {' | '.join(f'{bf:.3g}' for bf in [ours, *theirs])} |", flush=True)

    for frame, first, second in ((trees, "Girth", "Height"), (anorexia, "Prewt", "Postwt")):
        x, y = frame[first], frame[second]
        ours = ji.correlation(x, y).bayes_factor("nonzero", "zero")
        row(f"{first} and {second} correlate", ours, x, y, "bf(correlationBF(x, y, rscale={}))")

    gain = anorexia["Postwt"] - anorexia["Prewt"]
    x, y = (gain[anorexia["Treat"] == arm] for arm in ("CBT", "Cont"))
    # BayesFactor's interval is in standard deviations, so the margin is divided by the pooled one.
    pooled = np.sqrt(np.average([x.var(), y.var()], weights=[len(x) - 1, len(y) - 1]))
    for margin in (2, 5):
        p, d = ji.ttest(x, y, null=(-margin, margin)).probabilities, margin / pooled
        ours = p["within"] / p[["below", "above"]].mean()
        call = f"Reduce('/', bf(ttestBF(x, y, nullInterval=c({-d}, {d}), rscale={{}})))"
        row(f"CBT - Cont within {margin} lb ({d:.2f} sd), against outside", ours, x, y, call)


def four_groups():
    return groups(np.random.default_rng(0), [0.0, 0.3, 0.6, 0.9], 20)


def compare_four():
    ji.hypotheses("y ~ g", four_groups(), list(FOUR))


def fit_four():
    def means(y, g):
        mu = numpyro.sample("mu", ji.Flat().expand([4]))
        numpyro.sample("y", dist.Normal(mu[g], numpyro.sample("sigma", ji.LogFlat())), obs=y)

    frame = four_groups()
    for program in [means, *(ji.restrict(means, text) for text in FOUR.values())]:
        run = MCMC(NUTS(program), num_warmup=1000, num_samples=4000, progress_bar=False)
        run.run(jax.random.key(0), frame["y"].to_numpy(), pd.factorize(frame["g"])[0])
        jax.block_until_ready(run.get_samples())


def six_levels():
    ji.post_hoc("y ~ g", groups(np.random.default_rng(0), [0.0, 0.0, 0.5, 0.5, 1.0, 1.0], 20))


def seconds(job):
    start = time.perf_counter()
    subprocess.run([sys.executable, __file__, job.__name__], check=True)
    return time.perf_counter() - start


def speed():
    ours, fit = seconds(compare_four), seconds(fit_four)
    print(f"Four models on four groups: {ours:.1f} s; a fit {fit:.1f} s; ratio {ours / fit:.2f}")
    print(f"post_hoc on six levels: {seconds(six_levels):.1f} s")


CASES = {case.__name__: case for case in (consistency, equal_groups, coverage, bayesfactor, speed)}
JOBS = {job.__name__: job for job in (compare_four, fit_four, six_levels)}

if __name__ == "__main__":
    if unknown := [name for name in sys.argv[1:] if name not in CASES | JOBS]:
        sys.exit(f"There is no case {unknown[0]!r}; choose from {', '.join(CASES)}.")
    for name in sys.argv[1:] or CASES:
        (CASES | JOBS)[name]()
