"""Each case beside its baseline, in one run: python benchmarks/speed.py [CASE ...]

Every case has a process of its own, so that none inherits a compilation. The script runs as it is
on whatever devices JAX finds.
"""

import functools
import os
import platform
import resource
import subprocess
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

import jax
import numpy as np
import plain_chains
from cases import ANOVA, SIGNS, case, count_models, groups_with, sample_with

import jaxintegral as ji
from jaxintegral._chain.runner import Chain
from jaxintegral._chain.scan import run_page
from jaxintegral._inputs.options import Options
from jaxintegral._problem.problem import build_problem

COLD = """
import functools, jax, numpy as np, numpyro, numpyro.distributions as dist
from numpyro.distributions import constraints
def model(y, support=None):
    mu = numpyro.sample("mu", dist.ImproperUniform(support, (), ())) if support else 0.0
    sigma = numpyro.sample("sigma", dist.ImproperUniform(constraints.positive, (), ()))
    numpyro.factor("prior", -jax.numpy.log(sigma))
    numpyro.sample("y", dist.Normal(mu, sigma), obs=y)
supports = dict(negative=constraints.less_than(0.0), zero=None, positive=constraints.positive)
models = {name: functools.partial(model, support=s) for name, s in supports.items()}
y = np.array(%r)
"""
COLD_COMPARE = "import jaxintegral as ji; ji.compare(models, {'y': y})"
COLD_FIT = """
from numpyro.infer import MCMC, NUTS
for program in models.values():
    fit = MCMC(NUTS(program), num_warmup=1000, num_samples=4000, progress_bar=False)
    fit.run(jax.random.key(0), y)
    np.asarray(fit.get_samples()["sigma"])
"""


def seconds(function, repeats=1):
    """The shortest of some calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def later_call(function):
    function()
    return seconds(function, 3)


def show(name, ours, baseline, target):
    verdict = f"target {target}: {'met' if ours / baseline <= target else 'MISSED'}"
    print(f"{name:<50}{ours:8.3f} s{baseline:8.3f} s  ratio {ours / baseline:6.3f}  {verdict}")


def against_numpy(label, name, plain, sweeps, target):
    models, data = case(name)
    result = ji.compare(models, data, estimator="monte_carlo", num_draws=sweeps)
    problem = plain(data["y"], result.compact_sets)
    log_evidence, error = plain_chains.run(problem, sweeps)
    assert np.all(np.abs(log_evidence - result.log_evidence) < 5 * np.hypot(error, result.mcse))
    ours = seconds(lambda: ji.compare(models, data, estimator="monte_carlo", num_draws=sweeps), 3)
    show(label, ours, seconds(lambda: plain_chains.run(problem, sweeps), 3), target)


def sweeps():
    against_numpy(
        "Section 4, 500,000 sweeps / NumPy", "normal/0.05", plain_chains.Signs, 500_000, 0.5
    )


def cold():
    def process(body):
        script = COLD % ji.datasets.normal_sample().tolist() + body
        return seconds(lambda: subprocess.run([sys.executable, "-c", script], check=True), 2)

    show("Section 4, cold process / three NUTS fits", process(COLD_COMPARE), process(COLD_FIT), 0.7)


def new_data():
    first = seconds(lambda: ji.compare(SIGNS, {"y": ji.datasets.normal_sample()}))
    samples = iter(np.random.default_rng(0).normal(-1, 2.5, (5, 15)))
    again = np.median([seconds(lambda: ji.compare(SIGNS, {"y": next(samples)})) for _ in range(5)])
    show("Section 4, new data / first call", again, first, 0.05)


def madison():
    against_numpy("Madison, 50,000 sweeps / NumPy", "madison/0.05", plain_chains.Counts, 50_000, 1)


def many_models():
    def first_call(count):
        jax.clear_caches()
        return seconds(
            lambda: ji.compare(count_models(range(1, count)), {"y": ji.datasets.madison()})
        )

    first_call(2)  # the imports and JAX's own start
    show("60 count models / 15, with compilation", first_call(60), first_call(15), 4)


def rows():
    def counts(n):
        return {"y": np.random.default_rng(0).negative_binomial(2, 0.6, n)}

    for label, models, make in [
        ("normal", SIGNS, lambda n: {"y": sample_with(n, 1 / np.sqrt(n))}),
        ("ANOVA", ANOVA, lambda n: groups_with([n // 3] * 3, [0, 0, 4 / np.sqrt(n)])),
        ("counts", count_models(range(1, 5)), counts),
    ]:
        large, small = (
            later_call(lambda data=data, models=models: ji.compare(models, data))
            for data in (make(10**6), make(10**4))
        )
        show(f"A million rows / 10,000, {label}", large, small, 10)


def precision():
    models, data = case("anova/0.05/1")
    problem = plain_chains.Anova(data["y"], 3, ji.compare(models, data).compact_sets)
    pilot = 2_000_000
    needed = int(pilot * (plain_chains.run(problem, pilot)[1].max() / 0.01) ** 2)
    baseline = seconds(lambda: plain_chains.run(problem, needed))
    ours = later_call(lambda: ji.compare(models, data))
    show("ANOVA to an error of 0.01 / equation 1 in NumPy", ours, baseline, 0.05)


def nuts():
    taken = seconds(lambda: ji.compare(*case("shapes/gamma"), tol=0.02))
    show("Gamma by NUTS, tol 0.02, first call / one minute", taken, 60.0, 1)


def profile():
    """Where the two long runs spend their time, one stage at a time."""
    for name, count in (("normal/0.05", 500_000), ("madison/0.05", 50_000)):
        with jax.enable_x64(True):
            generator = np.random.default_rng(0)
            build_problem(*case(name), Options(), generator)
            start = time.perf_counter()
            problem = build_problem(*case(name), Options(), generator)
            set_up = time.perf_counter() - start
            chain = Chain([problem], "monte_carlo", jax.devices()[:1])
            slots = np.repeat(np.arange(len(problem.members), dtype=np.int32), count)
            start = time.perf_counter()
            pages = [packed.page for packed in chain.pages(slots, generator)]
            packing = time.perf_counter() - start
            run = functools.partial(
                run_page, chain.step_table.layout, jax.device_put(chain.step_table.constants)
            )
            scan = later_call(
                lambda run=run, pages=pages: jax.block_until_ready([run(p) for p in pages])
            )
        steps = sum(np.count_nonzero(page.kinds[:, 2]) * page.slots.shape[1] for page in pages)
        print(
            f"{name}: set-up {set_up:.2f} s, orderings and packing {packing:.2f} s, "
            f"scan {scan:.2f} s; {steps / slots.size:.1f} steps a draw, "
            f"{scan / steps * 1e9:.0f} ns a step"
        )


def memory():
    def peak(call):
        command = [sys.executable, "-c", f"from speed import *; {call}; print(peak_megabytes())"]
        return subprocess.check_output(command, cwd=Path(__file__).parent, text=True).strip()

    for label, call, size in [
        (
            "draws",
            "ji.compare(*case('normal/0.05'), estimator='monte_carlo', num_draws={})",
            500_000,
        ),
        ("rows", "ji.compare(ANOVA, groups_with([{} // 3] * 3, [0, 0, 0]))", 10**6),
    ]:
        usual, larger = (peak(call.format(count)) for count in (size, 10 * size))
        print(f"Peak memory, {size:,} {label}: {usual} MB; ten times as many: {larger} MB")


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6)


CASES = {
    f.__name__: f
    for f in (sweeps, cold, new_data, madison, many_models, rows, precision, nuts, profile, memory)
}

if __name__ == "__main__":
    if len(sys.argv) == 2:
        CASES[sys.argv[1]]()
    else:
        # This process leaves the devices alone, so that each case can have a GPU to itself.
        versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
        print(f"{platform.machine()}, {os.cpu_count()} cores, {versions}", flush=True)
        for name in sys.argv[1:] or CASES:
            subprocess.run([sys.executable, __file__, name], check=True)
