"""Several devices, and several processes on loopback, give what one device gives."""

import functools
import json
import os
import re
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import case

import jaxintegral as ji
from jaxintegral._chain import pages
from jaxintegral._chain.orderings import Request
from jaxintegral._chain.runner import Chain
from jaxintegral._numerics import batches
from jaxintegral._posterior import leapfrog

TESTS = Path(__file__).parents[1]
COMPARE = """
import json
from cases import *
result = ji.compare(*case("exponential/0.05"), tol=0.001, devices=devices)
y = np.random.default_rng(0).normal(size=(21, 10))
many = ji.compare_many(ji.ttest(y[0]).models, {"y": y}, over=["y"], devices=devices)
numbers = [*result.log_evidence, result.prior("below", 100)["mean"].sum()]
numbers += many.log_evidence.to_numpy().ravel().tolist()
print(json.dumps(numbers))
"""
WORKER = """
import sys, jax
address = "127.0.0.1:" + sys.argv[1]
jax.distributed.initialize(
    address, 2, int(sys.argv[2]), coordinator_bind_address=address,
    cluster_detection_method="deactivate", initialization_timeout=120,
)
devices = jax.devices()
assert len(devices) == 2 and len(jax.local_devices()) == 1
"""
# JAX's collectives bind the address of the host's name, so that name is loopback's too.
ISOLATED = [
    "unshare",
    "--net",
    "--uts",
    "sh",
    "-c",
    'ip link set lo up && hostname localhost && exec "$@"',
    "sh",
]


@pytest.fixture(scope="module")
def on_one_device():
    names = {"devices": 1}
    exec(COMPARE, names)
    return pytest.approx(names["numbers"], rel=1e-12)


def _environment(**extra):
    kept = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    return kept | {"JAX_PLATFORMS": "cpu"} | extra


def _results(output):
    """Two processes may both print before either ends its line."""
    return [json.loads(found) for found in re.findall(r"\[-.*?\]", output)]


@pytest.mark.slow
def test_all_local_devices_are_used_by_default(on_one_device):
    script = "import jax; devices = None; assert len(jax.devices()) == 3\n" + COMPARE
    script += "assert len(result._engine.explorer('below', '')._chain.place.devices) == 3"
    environment = _environment(JAX_NUM_CPU_DEVICES="3")
    output = subprocess.check_output(
        [sys.executable, "-c", script], cwd=TESTS, env=environment, text=True
    )
    assert _results(output) == [on_one_device]


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_one(on_one_device):
    script = f"""
import threading, jaxintegral
def late():
    threading.main_thread().join()
    exec({COMPARE!r}, {{"devices": 1}})
threading.Thread(target=late).start()
"""
    output = subprocess.check_output([sys.executable, "-c", script], cwd=TESTS, text=True)
    assert _results(output) == [on_one_device]


OTHER_ROUTES = """
import json, everyday, hierarchies
from cases import *
options = {"tol": 0.03, "devices": devices}
results = [
    ji.compare(*everyday.case("nuisance/proper_scale"), **options),
    ji.compare(*hierarchies.case("schools"), **options),
]
x = np.random.default_rng(0).normal(size=(17, 60))
frame = {f"x{k}": x[k] for k in range(16)} | {"y": 2 * x[0] + x[16]}
searched = ji.select_variables("y ~ .", frame, model_prior=(1, 9), **options)
assert searched.listed_probability < 1
print(json.dumps([value for r in results for value in r.log_evidence] + [*searched.inclusion]))
"""


@pytest.mark.slow
def test_the_general_sampler_effects_and_the_search_agree_on_several_devices():
    script = "".join(f"devices = {count}\n{OTHER_ROUTES}" for count in (1, 2))
    environment = _environment(JAX_NUM_CPU_DEVICES="2")
    one, two = _results(
        subprocess.check_output(
            [sys.executable, "-c", script], cwd=TESTS, env=environment, text=True
        )
    )
    assert two == pytest.approx(one, rel=1e-9)


@pytest.mark.slow
def test_two_processes_agree_with_one(on_one_device):
    can_isolate = (
        shutil.which("unshare")
        and not subprocess.run([*ISOLATED, "true"], capture_output=True).returncode
    )
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    both = '"$0" -c "$1" "$2" 0 & first=$!; "$0" -c "$1" "$2" 1 && wait $first'
    command = [
        *(ISOLATED if can_isolate else []),
        "sh",
        "-c",
        both,
        sys.executable,
        WORKER + COMPARE,
        str(port),
    ]
    output = subprocess.check_output(command, cwd=TESTS, env=_environment(), text=True, timeout=400)
    assert _results(output) == [on_one_device] * 2


@pytest.mark.parametrize("devices", [0, 99, "gpu", [], [0]])
def test_unknown_devices_are_refused(devices):
    with pytest.raises(ValueError, match="devices must be"):
        ji.compare(*case("exponential/0.05"), devices=devices)


@pytest.mark.parametrize(("steps", "lanes"), [(20_000, 512), (300_000, 2048), (10**7, 32_768)])
def test_a_gpu_gets_pages_that_its_work_can_fill(steps, lanes):
    problem = ji.ttest(ji.datasets.normal_sample())._engine.problem
    with jax.enable_x64(True):
        chain = Chain([problem], "conditional", jax.devices())
        shape = pages.page_shape(chain.step_table, chain._length, "gpu", steps)
        assert shape[1] == lanes
        count = int(min(steps, 0.65 * np.prod(shape)) / chain._length)
        request = Request.padded(np.prod(shape) // 2, 0, np.arange(count) % 2)
        plan = jax.jit(functools.partial(pages.plan, shape, 1))
        counts = plan(chain._nodes(), chain.step_table.kinds, np.uint64(0), request)[0].counts
    assert counts.sum() > 0.6 * lanes * np.count_nonzero(counts) > 0


@pytest.mark.slow
def test_what_a_wide_device_does_differently_gives_the_same_answers(monkeypatch):
    def proper(y, law):
        scale = numpyro.sample("scale", dist.HalfNormal(3.0))
        numpyro.sample("y", law(numpyro.sample("centre", dist.Cauchy()), scale), obs=y)

    def answers():
        model, y = functools.partial(proper, law=dist.Cauchy), ji.datasets.normal_sample()
        x = np.random.default_rng(0).normal(size=(9, 60))
        frame = {f"x{k}": x[k] for k in range(8)} | {"y": 0.4 * x[0] + x[8]}
        return ji.evidence(model, {"y": y}), ji.select_variables("y ~ .", frame)

    usual, search = answers()
    monkeypatch.setattr(batches, "widening", lambda: 64)
    monkeypatch.setattr(leapfrog, "_on_the_host", None)
    wide, wide_search = answers()
    # With the same random numbers, the chains of the cross-check take the same steps.
    assert repr(wide) == repr(usual)
    errors = np.hypot(search.inclusion_mcse, wide_search.inclusion_mcse)
    assert ((search.inclusion - wide_search.inclusion).abs() < 4 * errors).all()
