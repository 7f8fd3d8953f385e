"""Repeated measures: python benchmarks/repeated_measures.py [CASE ...] [--cap SECONDS]

design       2 x 2 x 2 within 240 subjects, all 19 models, beside BayesFactor::anovaBF
growth       the same with ten times the subjects: time and peak memory
sleepstudy   random slopes or not, beside a process that only fits both models by NUTS
consistency  the true model's mean probability as subjects are added
null         how often a null interaction exceeds 3, beside the t-test of its contrast
puzzles      our Bayes factors beside BayesFactor's, on Hays's puzzles

Every timing is of a fresh process, so it includes imports and compilation. R is stopped at the cap.
"""

import argparse
import io
import itertools
import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

SLEEPSTUDY = Path(__file__).parent.parent / "tests" / "data" / "sleepstudy.csv"
SUBJECTS = (8, 32, 128)

READ = "import sys, pandas as pd; frame = pd.read_csv(sys.stdin)\n"
ANOVA = """
import jaxintegral as ji
result = ji.anova("y ~ a * b * c", frame, subject="s")
print(f"best {result.probabilities.idxmax()!r}, {len(result.warnings)} warnings")
"""
SLOPES = """
import jaxintegral as ji
terms = ["(1 | Subject)", "(Days || Subject)"]
ji.compare_formulas([f"Reaction ~ Days + {term}" for term in terms], frame)
"""
PLAIN_FIT = """
import jax, jax.numpy as jnp, numpy as np, numpyro, numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.infer import MCMC, NUTS
y, subject = frame["Reaction"].to_numpy(), pd.factorize(frame["Subject"])[0]
days = (frame["Days"] - frame["Days"].mean()).to_numpy()
def model(columns):
    beta = numpyro.sample("beta", dist.ImproperUniform(constraints.real, (), (2,)))
    sigma = numpyro.sample("sigma", dist.ImproperUniform(constraints.positive, (), ()))
    numpyro.factor("prior", -jnp.log(sigma))
    mean = beta[0] + beta[1] * days
    for k, column in enumerate(columns):
        share = numpyro.sample(f"share{k}", dist.Uniform())
        z = numpyro.sample(f"z{k}", dist.Normal().expand([18]))
        mean += sigma * jnp.sqrt(share / (1 - share)) * z[subject] * column
    numpyro.sample("y", dist.Normal(mean, sigma), obs=y)
for columns in ([1.0], [1.0, days / days.std(ddof=1)]):
    fit = MCMC(NUTS(model), num_warmup=1000, num_samples=4000, progress_bar=False)
    fit.run(jax.random.key(0), columns)
    np.asarray(fit.get_samples()["sigma"])
"""
R_START = "suppressMessages(library(BayesFactor)); options(BFprogress = FALSE); set.seed(0)\n"
R_READ = R_START + 'd <- read.csv(file("stdin"), colClasses = c(rep("factor", 4), "numeric"))\n'
# anovaBF gives subjects an intercept only. The second call fits our models, with their slopes.
R_CALLS = {
    "anovaBF, subjects' intercepts only": 'anovaBF(y ~ a * b * c + s, d, whichRandom = "s")',
    "lmBF, only the largest of our models": (
        'lmBF(y ~ a * b * c + s * (a + b + c)^2, d, whichRandom = "s")'
    ),
}


@dataclass(frozen=True)
class Process:
    seconds: float
    megabytes: float
    output: str


def python(script, frame):
    start = time.perf_counter()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", READ + script], **pipes) as child:
        with child.stdin:
            frame.to_csv(child.stdin, index=False)
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit("A timed process failed.")
    unit = 1 if sys.platform == "darwin" else 1024
    return Process(time.perf_counter() - start, usage.ru_maxrss * unit / 1e6, output.strip())


def run_r(code, text="", cap=None):
    options = {"stdout": subprocess.PIPE, "text": True, "check": True, "timeout": cap}
    return subprocess.run(["Rscript", "-e", code], input=text, **options).stdout


def within_design(subjects):
    """Effects of a and b, and subjects who differ in their level and in each main effect."""
    generator = np.random.default_rng(0)
    cells = itertools.product(range(subjects), (-1, 1), (-1, 1), (-1, 1))
    frame = pd.DataFrame(cells, columns=list("sabc"))
    own = generator.normal([0.0, 0.2, 0.1, 0.0], [1.0, 0.3, 0.3, 0.3], (subjects, 4))
    mean = np.sum(own[frame["s"]] * frame.assign(s=1).to_numpy(), axis=1)
    return frame.assign(y=generator.normal(mean))


def design(options):
    frame = within_design(240)
    ours = python(ANOVA, frame)
    print(f"jaxintegral, 19 models: {ours.seconds:.1f} s ({ours.output})", flush=True)
    for name, call in R_CALLS.items() if shutil.which("Rscript") else ():
        start = time.perf_counter()
        try:
            run_r(f"{R_READ}invisible({call})", frame.to_csv(index=False), options.cap)
            print(f"{name}: {time.perf_counter() - start:.1f} s", flush=True)
        except subprocess.TimeoutExpired:
            print(f"{name}: stopped after {options.cap:.0f} s", flush=True)


def growth(options):
    for subjects in (240, 2400):
        ours = python(ANOVA, within_design(subjects))
        print(f"{subjects} subjects: {ours.seconds:.1f} s, {ours.megabytes:.0f} MB ({ours.output})")


def sleepstudy(options):
    ours, plain = (python(own, pd.read_csv(SLEEPSTUDY)).seconds for own in (SLOPES, PLAIN_FIT))
    print(f"sleepstudy: {ours:.1f} s, two NUTS fits {plain:.1f} s, ratio {ours / plain:.2f}")


def two_conditions(generator, subjects, effect, spread):
    """Three rows in each condition. Subjects' own effects have the standard deviation `spread`."""
    s, a = np.divmod(np.arange(6 * subjects) // 3, 2)
    level, slope = generator.normal([0.0, effect], [1.0, spread], (subjects, 2)).T
    return {"s": s, "a": a, "y": generator.normal(level[s] + slope[s] * (a - 0.5))}


def consistency(options):
    import jaxintegral as ji

    generator, rising = np.random.default_rng(0), True
    print(
        "| True model | Subjects' slopes | " + " | ".join(f"{n} subjects" for n in SUBJECTS) + " |"
    )
    print("| --- " * (2 + len(SUBJECTS)) + "|")
    for (truth, effect), spread in itertools.product({"1": 0.0, "a": 0.5}.items(), (0.0, 0.8)):
        p = np.array(
            [
                [
                    ji.anova(
                        "y ~ a", two_conditions(generator, n, effect, spread), subject="s", tol=0.05
                    ).probabilities[truth]
                    for _ in range(options.replicates)
                ]
                for n in SUBJECTS
            ]
        )
        means, errors = p.mean(axis=1), p.std(axis=1, ddof=1) / np.sqrt(options.replicates)
        cells = " | ".join(f"{m:.2f} ({e:.2f})" for m, e in zip(means, errors, strict=True))
        print(f"| `{truth}` | {'differ' if spread else 'equal'} | {cells} |", flush=True)
        rising &= all(np.diff(means) > 0)
    print("Every row rises." if rising else "Some row does not rise.")


def null_study(generator):
    """2 x 2 within 24 people, who differ most in the interaction; 12 trials in each cell."""
    cells = itertools.product(range(24), (-0.5, 0.5), (-0.5, 0.5), range(12))
    frame = pd.DataFrame(cells, columns=["s", "a", "b", "trial"])
    own = generator.normal(0.0, [50, 10, 10, 80], (24, 4))[frame["s"]]
    columns = np.column_stack([np.ones(len(frame)), frame.a, frame.b, frame.a * frame.b])
    return frame.assign(y=generator.normal(np.sum(own * columns, axis=1), 50))


def null(options):
    import jaxintegral as ji

    generator, factors = np.random.default_rng(0), []
    for _ in range(2 * options.replicates):
        trials = null_study(generator)
        means = trials.groupby(["s", "a", "b"], as_index=False)["y"].mean()
        contrast = (means.y * means.a * means.b).groupby(means.s).sum()
        found = {"t-test": ji.ttest(contrast, tol=0.05).bayes_factor("nonzero", "zero")}
        for name, frame in {"trials": trials, "cell means": means}.items():
            result = ji.anova("y ~ a * b", frame, subject="s", tol=0.05)
            found[name] = result.bayes_factor("a + b + a:b", "a + b")
        factors.append(found)
    table = pd.DataFrame(factors)
    print(f"{len(table)} studies\n| From | Above 3 | Above 10 | Median ratio to the t-test |")
    print("| --- " * 4 + "|")
    for name, own in table.items():
        ratio = np.median(own / table["t-test"])
        print(f"| {name} | {np.mean(own > 3):.1%} | {np.mean(own > 10):.1%} | {ratio:.2f} |")


def puzzles(options):
    import jaxintegral as ji

    frame = pd.read_csv(io.StringIO(run_r(f"{R_START}data(puzzles); write.csv(puzzles)")))
    results = {
        "ID + ID:shape + ID:color": ji.anova("RT ~ shape * color", frame, subject="ID"),
        "ID": ji.anova("RT ~ shape * color + (1 | ID)", frame),
    }
    print("| Random terms | Model, against `1` | jaxintegral (error) | BayesFactor (error) |")
    print("| --- " * 4 + "|")
    for random, result in results.items():
        for model in list(result.models)[1:]:
            code = f"""{R_START}data(puzzles)
            fit <- function(f) lmBF(f, puzzles, whichRandom = "ID", iterations = 2e5)
            found <- extractBF(fit(RT ~ {model} + {random}) / fit(RT ~ {random}))
            cat(found$bf, found$error)"""
            theirs, their_error = map(float, run_r(code).split())
            error = np.hypot(result.mcse[model], result.mcse["1"])
            ours = f"{result.bayes_factor(model, '1'):.3g} ({error:.0%})"
            print(f"| `{random}` | `{model}` | {ours} | {theirs:.3g} ({their_error:.0%}) |")


CASES = {case.__name__: case for case in (design, growth, sleepstudy, consistency, null, puzzles)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="CASE")
    parser.add_argument("--cap", type=float, default=600.0)
    parser.add_argument("--replicates", type=int, default=100)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()!r}")
    for name in arguments.cases or CASES:
        CASES[name](arguments)
