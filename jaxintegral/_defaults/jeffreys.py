"""Jeffreys' prior for the flat sites of a NumPyro program."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from numpyro import handlers

from jaxintegral._defaults.wrapping import check_is_program, named_after
from jaxintegral._inputs.options import Program
from jaxintegral._laws.base import Parameters
from jaxintegral._laws.registry import named_law
from jaxintegral._numerics.expectation import count_nodes, interval_nodes, with_moments
from jaxintegral._reading import distributions, supports
from jaxintegral._reading.censoring import training_law
from jaxintegral._reading.distributions import Message
from jaxintegral._reading.functions import log_root_determinant
from jaxintegral._reading.isolation import isolated, validation
from jaxintegral._reading.running import current_trace
from jaxintegral._staging.staged import inputs_used


def jeffreys(model: Program) -> Program:
    """Give the flat sites of a model their joint Jeffreys prior.

    The density is the square root of the determinant of the Fisher information, found by automatic
    differentiation. It is taken on the rows that are conditioned on: the training rows in a
    training posterior, and all rows otherwise. Sites with any other prior keep it.

    Args:
        model: A NumPyro program with sites declared as `Flat`, or as `ImproperUniform` without
            a factor.

    Returns:
        A program with the same signature, which also runs in NumPyro's own `MCMC`.

    Example:
        >>> from jaxintegral import Flat
        >>> @jeffreys
        ... def logistic(x, y):
        ...     beta = numpyro.sample("beta", Flat().expand([2]))
        ...     numpyro.sample("y", dist.Bernoulli(logits=beta[0] + beta[1] * x), obs=y)
        >>> logistic.__name__
        'logistic'
    """
    check_is_program("jeffreys", model)

    def wrapped(*args: object, **kwargs: object) -> object:
        trace = current_trace.get(None)
        if trace is not None:  # the engine takes the information on whichever rows it needs
            trace.jeffreys = True
            return model(*args, **kwargs)
        with handlers.trace() as sites:
            returned = model(*args, **kwargs)
        numpyro.factor("jeffreys", _log_density(lambda: model(*args, **kwargs), dict(sites)))
        return returned

    return named_after(model, wrapped)


def _is_factor(site: Message) -> bool:
    return isinstance(distributions.unwrap(site["fn"]), dist.Unit)


def _log_density(program: Callable[[], object], trace: dict[str, Message]) -> ArrayLike:
    """The prior on all rows, for NumPyro's own inference."""
    sites = {name: site for name, site in trace.items() if site["type"] == "sample"}
    values = {name: site["value"] for name, site in sites.items() if not site["is_observed"]}
    observed = [
        name for name, site in sites.items() if site["is_observed"] and not _is_factor(site)
    ]

    def rerun(changed: dict[str, Array]) -> dict[str, Message]:
        with isolated(validate=False):
            return handlers.trace(handlers.substitute(program, values | changed)).get_trace()

    def prior_terms(*latent: Array) -> list[Array]:
        again = rerun(dict(zip(values, latent, strict=True)))
        again = {name: site for name, site in again.items() if site["type"] == "sample"}
        terms = [site for name, site in again.items() if name in improper or _is_factor(site)]
        with validation(False):  # a check of the support would read the value
            return [site["fn"].log_prob(site["value"]) for site in terms]

    improper = [name for name in values if distributions.is_improper(sites[name]["fn"])]
    shaped = inputs_used(prior_terms, *values.values())
    flat = {
        n: values[n] for n, used in zip(values, shaped, strict=True) if n in improper and not used
    }
    if not flat or not observed:
        return 0.0
    x, unravel = ravel_pytree(flat)

    def roots_for(name: str) -> Array:
        def law_at(x: Array) -> dist.Distribution:
            return training_law(distributions.unwrap(rerun(unravel(x))[name]["fn"]))

        return _row_roots(law_at, x, jnp.shape(sites[name]["value"]))

    roots = jnp.concatenate([roots_for(name).reshape(-1, x.size) for name in observed])
    return log_root_determinant(roots[None], jnp.ones(1))


def _row_roots(
    law_at: Callable[[Array], dist.Distribution], x: Array, shape: tuple[int, ...]
) -> Array:
    size = math.prod(shape)

    def per_row(value: ArrayLike) -> Array:
        if jnp.size(value) not in (1, size):  # along one side of a matrix
            value = jnp.broadcast_to(value, shape)
        return jnp.broadcast_to(jnp.ravel(jnp.asarray(value, x.dtype)), (size,))

    law = law_at(x)
    named = named_law(law)
    if named is not None:
        family = named[0].given(
            lambda place: any(inputs_used(lambda x: _parameters(law_at(x))[place], x))
        )

        def parameters_at(x: Array) -> Array:
            return jnp.stack([per_row(value) for value in _parameters(law_at(x))], axis=1)

        roots = jax.vmap(lambda row: family.root_information(tuple(row)))(parameters_at(x))
        return roots @ jax.jacfwd(parameters_at)(x)

    moments = (law.mean, jnp.sqrt(law.variance), *supports.ends(law))
    mean, deviation, low, high = with_moments(*(jax.lax.stop_gradient(per_row(v)) for v in moments))
    if law.support.is_discrete:
        nodes, width = jax.vmap(count_nodes, out_axes=1)(mean, deviation, low, high)
        nodes = nodes.astype(int)
    else:
        fixed = law_at(jax.lax.stop_gradient(x))
        nodes, width = interval_nodes(fixed.log_prob, mean, deviation, low, high)
    mass = width * jnp.exp(law.log_prob(nodes))
    counted = mass > 1e-30
    nodes = jnp.where(counted, nodes, nodes[jnp.argmax(mass, axis=0), np.arange(size)])
    weights = jnp.where(counted, jnp.sqrt(jnp.where(counted, mass, 1.0)), 0.0)
    return weights[..., None] * jax.jacfwd(lambda x: law_at(x).log_prob(nodes))(x)


def _parameters(distribution: dist.Distribution) -> Parameters:
    named = named_law(distribution)
    assert named is not None
    return named[1]
