"""Each case beside its baseline, in one run: python benchmarks/speed.py [CASE ...]

Every case has a process of its own, so that none inherits a compilation. The script runs as it is
on whatever devices JAX finds.
"""

import collections
import contextlib
import functools
import os
import platform
import resource
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

import everyday
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import plain_chains
from cases import ANOVA, SIGNS, case, count_models, groups_with, sample_with

import jaxintegral as ji
from jaxintegral._chain import placement, runner
from jaxintegral._inputs.options import Options
from jaxintegral._problem.problem import build_problem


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


def show(name, ours, baseline):
    print(f"{name:<54}{ours:8.3f} s{baseline:8.3f} s  ratio {ours / baseline:6.3f}", flush=True)


@contextlib.contextmanager
def timed_programs():
    """The time in each of the chain's programs, which run one after another meanwhile."""
    spent, call = collections.Counter(), placement.Program.__call__

    def timed(program, *arguments):
        start = time.perf_counter()
        outputs = jax.block_until_ready(call(program, *arguments))
        spent[program.name] += time.perf_counter() - start
        return outputs

    with (
        mock.patch.object(placement.Program, "__call__", timed),
        mock.patch.object(runner, "_MOST_THREADS", 1),
    ):
        yield spent


def against_numpy(label, name, plain, sweeps):
    models, data = case(name)
    result = ji.compare(models, data, estimator="monte_carlo", num_draws=sweeps)
    problem = plain(data["y"], result.compact_sets)
    log_evidence, error = plain_chains.run(problem, sweeps)
    assert np.all(np.abs(log_evidence - result.log_evidence) < 5 * np.hypot(error, result.mcse))
    ours = seconds(lambda: ji.compare(models, data, estimator="monte_carlo", num_draws=sweeps), 3)
    show(label, ours, seconds(lambda: plain_chains.run(problem, sweeps), 3))
    # With one page at a time, whatever is not inside a program is the host's.
    with timed_programs() as spent:
        whole = seconds(lambda: ji.compare(models, data, estimator="monte_carlo", num_draws=sweeps))
    host = whole - spent.total()
    show("  the host's own work / the whole call", host, ours)
    with jax.enable_x64(True):
        set_up = seconds(
            lambda: build_problem(models, data, Options(), np.random.default_rng(0)), 3
        )
    stages = {"set-up": set_up, "other work of the host": host - set_up, **spent}
    print("  on one core: " + ", ".join(f"{name} {own:.2f} s" for name, own in stages.items()))


def sweeps():
    against_numpy("Section 4, 500,000 sweeps / NumPy", "normal/0.05", plain_chains.Signs, 500_000)


def new_data():
    first = seconds(lambda: ji.compare(SIGNS, {"y": ji.datasets.normal_sample()}))
    samples = iter(np.random.default_rng(0).normal(-1, 2.5, (5, 15)))
    again = np.median([seconds(lambda: ji.compare(SIGNS, {"y": next(samples)})) for _ in range(5)])
    show("Section 4, new data / first call", again, first)


def madison():
    against_numpy("Madison, 50,000 sweeps / NumPy", "madison/0.05", plain_chains.Counts, 50_000)


def many_models():
    def first_call(count):
        jax.clear_caches()
        return seconds(
            lambda: ji.compare(count_models(range(1, count)), {"y": ji.datasets.madison()})
        )

    first_call(2)  # the imports and JAX's own start
    show("60 count models / 15, with compilation", first_call(60), first_call(15))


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
        show(f"A million rows / 10,000, {label}", large, small)


def precision():
    models, data = case("anova/0.05/1")
    problem = plain_chains.Anova(data["y"], 3, ji.compare(models, data).compact_sets)
    pilot = 2_000_000
    needed = int(pilot * (plain_chains.run(problem, pilot)[1].max() / 0.01) ** 2)
    baseline = seconds(lambda: plain_chains.run(problem, needed))
    ours = later_call(lambda: ji.compare(models, data))
    show("ANOVA to an error of 0.01 / equation 1 in NumPy", ours, baseline)


def nuts():
    taken = seconds(lambda: ji.compare(*case("shapes/gamma"), tol=0.02, sampler={"gamma": "nuts"}))
    print(f"Gamma by NUTS, tol 0.02, first call: {taken:.0f} s")


def lengths():
    """One process meets a thousand lengths of data."""
    compilations = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compilations.append("backend_compile" in event)
    )
    x, noise = np.random.default_rng(0).normal(size=(2, 1020))
    maps, start = Path("/proc/self/maps"), time.perf_counter()
    for done, n in enumerate(range(20, 1020), 1):
        data = {"x": x[:n], "y": 0.1 * x[:n] + noise[:n]}
        ji.compare(everyday.pair(everyday_line, "slope", ["1", "x"]), data, tol=0.05)
        if done % 250 == 0 or done == 1:
            count = len(maps.read_text().splitlines()) if maps.exists() else "unknown"
            print(
                f"{done} lengths: {time.perf_counter() - start:.0f} s, {sum(compilations)} "
                f"compilations, peak memory {peak_megabytes()} MB, {count} memory maps",
                flush=True,
            )


def everyday_line(y, x, slope):
    mean = everyday.line(x) if slope else numpyro.sample("a", ji.Flat())
    numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", ji.LogFlat())), obs=y)


def one_changed():
    """Errors of three laws, of which the last is then replaced."""

    def regression(y, x, law):
        numpyro.sample("y", law(everyday.line(x), numpyro.sample("sigma", ji.LogFlat())), obs=y)

    def call(last):
        laws = dist.Normal, dist.Logistic, last
        models = {law.__name__: functools.partial(regression, law=law) for law in laws}
        return seconds(lambda: ji.compare(models, {"x": x, "y": x + noise}, tol=0.02))

    x, noise = np.random.default_rng(0).normal(size=(2, 60))
    first, second = call(dist.SoftLaplace), call(dist.Gumbel)
    print(f"Three laws of errors: {first:.1f} s; again with one of them changed: {second:.1f} s")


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
    for f in (
        sweeps,
        madison,
        one_changed,
        new_data,
        many_models,
        rows,
        precision,
        nuts,
        lengths,
        memory,
    )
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
