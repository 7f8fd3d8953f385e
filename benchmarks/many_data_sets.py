"""Thousands of data sets in one call: python benchmarks/many_data_sets.py

Every time is that of a later call at tol=0.03. The loop over `ttestBF` needs R with BayesFactor.
"""

import shutil
import subprocess
import time

import numpy as np
import numpyro
import numpyro.distributions as dist
from speed import later_call, peak_megabytes, seconds, show, timed_programs

import jaxintegral as ji

COUNT, ROWS, TOL = 2000, 20, 0.03
R_LOOP = f"""
suppressMessages(library(BayesFactor))
y <- matrix(rnorm({COUNT * ROWS}, 0.3), {COUNT})
invisible(ttestBF(y[1, ]))
cat(system.time(for (k in 1:{COUNT}) ttestBF(y[k, ]))[["elapsed"]])
"""


def together(models, data):
    return lambda: ji.compare_many(models, data, over=["y"], tol=TOL)


def apart(models, data):
    sets = [data | {"y": y} for y in data["y"]]
    ji.compare(models, sets[0], tol=TOL)
    return seconds(lambda: [ji.compare(models, each, tol=TOL) for each in sets])


def t_tests():
    y = np.random.default_rng(0).normal(0.3, 1.0, (10 * COUNT, ROWS))
    models, data = ji.ttest(y[0]).models, {"y": y[:COUNT]}
    print(f"The first call, which compiles: {seconds(together(models, data)):.1f} s")
    ours = later_call(together(models, data))
    show(f"{10 * COUNT:,} t-tests / {COUNT:,}", seconds(together(models, {"y": y}), 3), ours)
    print(f"Peak memory: {peak_megabytes()} MB")
    show(f"{COUNT:,} t-tests / separate calls", ours, apart(models, data))
    if shutil.which("Rscript"):
        loop = float(subprocess.check_output(["Rscript", "-e", R_LOOP], text=True))
        show(f"{COUNT:,} t-tests / a loop over ttestBF", ours, loop)
    # With one page at a time, whatever is not inside a program is the host's.
    with timed_programs() as spent:
        start = time.perf_counter()
        together(models, data)()
        whole = time.perf_counter() - start
    show("The host's own work / the whole call", whole - spent.total(), ours)
    print("  on one core: " + ", ".join(f"{name} {own:.2f} s" for name, own in spent.items()))


def regressions():
    def constant(y, x):
        numpyro.sample("y", dist.Bernoulli(logits=numpyro.sample("a", ji.Flat())), obs=y)

    def slope(y, x):
        logits = numpyro.sample("a", ji.Flat()) + numpyro.sample("b", ji.Flat()) * x
        numpyro.sample("y", dist.Bernoulli(logits=logits), obs=y)

    x, models = np.linspace(-1.0, 1.0, 50), [ji.jeffreys(constant), ji.jeffreys(slope)]
    data = {"y": 1 * (np.random.default_rng(0).logistic(x, size=(128, x.size)) > 0), "x": x}
    ours = later_call(together(models, data))
    show("128 logistic regressions of 50 rows / separate calls", ours, apart(models, data))


if __name__ == "__main__":
    t_tests()
    regressions()
