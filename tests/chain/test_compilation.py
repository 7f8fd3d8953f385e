"""What is compiled, and what is not compiled again."""

import contextlib
import functools
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import SIGNS, sample_with

import jaxintegral as ji


@contextlib.contextmanager
def compilations():
    found = []

    def listen(name, *_, **details):
        if "backend_compile" in name:
            found.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.quick
def test_new_data_of_the_same_shape_compile_nothing():
    ji.compare(SIGNS, {"y": sample_with(15, 0.3)})
    with compilations() as found:
        ji.compare(SIGNS, {"y": sample_with(15, -20.0, 7.0)}, tol=0.005, seed=2)
        assert not found
        jax.jit(lambda x: x + 1)(1)
        assert len(found) == 1  # so the listener would have heard one


def line(y, x, slope, binary):
    mean = numpyro.sample("a", ji.Flat())
    if slope:
        mean = mean + numpyro.sample("b", ji.Flat()) * (x - x.mean())
    if binary:
        numpyro.sample("y", dist.Bernoulli(logits=mean), obs=y)
    else:
        numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", ji.LogFlat())), obs=y)


def by_programs(data, binary):
    wrap = ji.jeffreys if binary else lambda program: program
    models = {str(k): wrap(functools.partial(line, slope=k, binary=binary)) for k in (0, 1)}
    return ji.compare(models, data, tol=0.05)


def by_formula(data, binary):
    return ji.select_variables("y ~ x", data, family="binomial" if binary else "normal", tol=0.05)


@pytest.mark.parametrize("binary", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("analysis", [by_programs, by_formula])
def test_thirty_lengths_share_a_few_programs(analysis, binary):
    x, noise = np.random.default_rng(0).normal(size=(2, 80))
    y = 1 * (x + 2 * noise > 0) if binary else 0.3 * x + noise
    analysis({"x": x[:49], "y": y[:49]}, binary)
    with compilations() as found:
        for length in range(50, 80):
            analysis({"x": x[:length], "y": y[:length]}, binary)
    assert len(found) <= 4, found


def located(y, law):
    numpyro.sample(
        "y", law(numpyro.sample("mu", ji.Flat()), numpyro.sample("s", ji.LogFlat())), obs=y
    )


def test_changing_one_model_compiles_only_its_own_steps():
    def compare(law):
        laws = {"normal": dist.Normal, "logistic": dist.Logistic, "changed": law}
        models = {name: functools.partial(located, law=own) for name, own in laws.items()}
        with compilations() as found:
            ji.compare(models, {"y": sample_with(23, 0.3)}, tol=0.1)
        return [name for name in found if name[4:-1] in ("plan", "take_steps", "read_ends")]

    assert compare(dist.Gumbel).count("jit(take_steps)") >= 2
    assert compare(dist.SoftLaplace) == ["jit(take_steps)"]


@pytest.mark.slow
def test_an_interrupt_ends_a_long_run():
    script = """
import jaxintegral as ji, signal, sys
from cases import *
from jaxintegral._chain.runner import Chain
pages = []
def keep(*_):
    pages.append(1)
    signal.raise_signal(signal.SIGINT)
signal.signal(signal.SIGINT, signal.default_int_handler)
kept, Chain._keep = Chain._keep, keep
try:
    ji.compare(*case("exponential/0.05"), num_draws=10**7)
except KeyboardInterrupt:
    Chain._keep = kept
    print(len(pages), len(ji.compare(*case("exponential/0.05")).warnings))
"""
    output = subprocess.check_output([sys.executable, "-c", script], cwd=Path(__file__).parents[1])
    assert output.split() == [b"1", b"0"]


CACHED = """
import jax, json, sys
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
from cases import *
result = ji.compare(*case("exponential/0.05"))
print(json.dumps([events.count("cache_hits"), events.count("cache_misses"), *result.log_evidence]))
"""


@pytest.mark.slow
def test_the_persistent_cache_serves_a_second_process(tmp_path):
    command = [sys.executable, "-c", CACHED, os.fspath(tmp_path)]
    first, second = (
        json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[1])) for _ in "12"
    )
    assert first[0] == 0 < first[1] and second[:2] == [first[1], 0]
    assert second[2:] == first[2:]
