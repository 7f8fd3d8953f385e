"""A comparison meets neither other threads nor earlier calls, and leaves no trace of itself."""

import dataclasses
import functools
import types
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import free_mean, standard
from numpyro import handlers, primitives
from stages import probe_of
from threadpoolctl import threadpool_info, threadpool_limits

import jaxintegral as ji
from jaxintegral._reading.isolation import validates

Y = np.random.default_rng(5).normal(0.4, size=12)
G = np.arange(12) % 3


def settings():
    return validates(), list(primitives._PYRO_STACK), dict(jax.config.values)


def test_threads_give_the_results_of_one_thread():
    def evidence(seed):
        return ji.compare([standard, free_mean], {"y": Y}, seed=seed).log_evidence.tolist()

    before = settings()
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(evidence, range(8)))
    assert settings() == before
    assert together == [evidence(seed) for seed in range(8)]


@pytest.mark.quick
@pytest.mark.parametrize("enabled", [True, False])
def test_the_callers_validation_and_handlers_change_nothing_and_are_left_alone(enabled):
    def invalid(y):
        numpyro.sample("y", dist.Categorical(probs=np.array([0.5, 1.0, 0.5])), obs=y)

    with numpyro.validation_enabled(enabled), handlers.trace() as seen, handlers.scale(scale=3.0):
        before = settings()
        assert probe_of(free_mean, {"y": Y}).model.labels == ["mu"]
        with pytest.raises(ji.ModelError, match="probs"):
            probe_of(invalid, {"y": G})
        assert settings() == before
    assert not seen


def in_closure(g, x):
    return lambda mu: mu[g] * x


def in_object(g, x):
    held = types.SimpleNamespace(columns={"g": g, "x": [x]})
    return lambda mu: mu[held.columns["g"]] * held.columns["x"][0]


def in_class(g, x):
    class Base:
        weights = x

    class Held(Base):
        groups = g

        @classmethod
        def mean(cls, mu):
            return mu[cls.groups] * cls.weights

    return Held.mean


def in_module(g, x):
    module = types.ModuleType("settings")
    module.groups, module.weights = g, x
    return lambda mu: mu[module.groups] * module.weights


def in_slots(g, x):
    held = dataclasses.make_dataclass("Held", ["g", "x"], slots=True, frozen=True)(g, x)
    return lambda mu: mu[held.g] * held.x


HOLDERS = {
    "class": in_class,
    "module": in_module,
    "slots": in_slots,
    "closure": in_closure,
    "only floats": lambda g, x: lambda mu: mu[G.tolist(),] * x,
    "partial": lambda g, x: functools.partial(lambda g, mu, x: mu[g] * x, g, x=x),
    "object": in_object,
    "globals": lambda g, x: eval("lambda mu: mu[g] * x", {"g": g, "x": x}),
    "jitted helper": lambda g, x: jax.jit(in_closure(g, x)),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_arrays_from_a_32_bit_run_are_read_in_full_and_its_cache_survives(holder):
    mean, traces = HOLDERS[holder](G.copy(), Y.copy()), []

    @jax.jit
    def users_own(mu):
        traces.append(None)
        return mean(mu)

    def program(y):
        numpyro.sample("y", dist.Normal(mean(numpyro.sample("mu", ji.Flat().expand([3])))), obs=y)

    users_own(jnp.ones(3))
    model = probe_of(handlers.scope(program, "wrapped"), {"y": Y[::-1]}).model
    with jax.enable_x64(True):
        found = model.functions.parameters(model.constants, jnp.ones(3))[0]
    assert np.array_equal(found, Y)
    users_own(jnp.ones(3))
    assert len(traces) == 1


@pytest.mark.parametrize("holder", HOLDERS)
def test_arrays_still_serve_a_32_bit_run_afterwards(holder):
    mean = HOLDERS[holder](G.copy(), Y.copy())

    def program(y):
        numpyro.sample("y", dist.Normal(mean(numpyro.sample("mu", ji.Flat().expand([3])))), obs=y)

    probe = probe_of(program, {"y": Y[::-1]})
    assert np.array_equal(jax.jit(mean)(jnp.ones(3)), Y.astype(np.float32))
    assert probe.model.size == 3


def test_what_holds_no_array_is_not_copied():
    calls = []

    def program(y):
        calls.append(None)
        free_mean(y + 0 * Y)

    probe_of(program, {"y": Y[::-1]})
    assert calls


def test_a_changed_derivative_rule_is_not_answered_from_the_cache():
    def log_prior(power):
        @jax.custom_jvp
        def link(x):
            return x

        link.defjvp(lambda x, dx: (link(x[0]), x[0] ** power * dx[0]))

        @ji.jeffreys
        def program(y):
            numpyro.sample("y", dist.Normal(link(numpyro.sample("x", ji.Flat(low=0.0)))), obs=y)

        with jax.enable_x64(True):
            return np.diff(probe_of(program, {"y": Y}).model.log_prior(np.array([[1.0], [np.e]])))

    np.testing.assert_allclose([log_prior(power)[0] for power in (1.0, 2.0, 1.0)], [1, 2, 1])


def test_blas_has_one_thread_during_a_call_and_its_own_number_afterwards():
    def threads():
        return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}

    seen = set()

    def watching(y):
        seen.update(threads())
        raise RuntimeError("which ends the call")

    with threadpool_limits(2, "blas"):
        before = threads()
        with pytest.raises(ji.ModelError, match="which ends the call"):
            ji.compare({"a": watching, "b": watching}, {"y": [0.1, 0.2]})
        assert seen <= {1} and threads() == before
