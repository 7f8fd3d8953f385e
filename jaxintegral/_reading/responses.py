"""The observed sites of a program, joined end to end into one vector of rows."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from jaxintegral._errors import DataError, ModelError
from jaxintegral._inputs.data import refuse_text
from jaxintegral._laws.base import Law
from jaxintegral._laws.categorical import Categorical
from jaxintegral._laws.opaque import opaque
from jaxintegral._laws.registry import named_law
from jaxintegral._numerics.slots import Numbers
from jaxintegral._reading import categories, censoring, distributions, supports, vectors

if TYPE_CHECKING:  # a trace holds blocks, so its module imports this one
    from jaxintegral._reading.trace import Outputs

_Observed = np.ndarray | Array  # a JAX array only where it is computed in the trace


@dataclass(frozen=True)
class Block:
    """One observed site."""

    name: str
    size: int
    discrete: bool
    law_name: str
    intervals: bool = False  # whether each row is observed as a pair of bounds
    hurdle: bool = False  # whether a law with a density gives zero a probability
    gated: bool = False  # whether counts have extra zeros or a hurdle, which training leaves out
    tied: bool = False  # whether the rows are entries of vectors, which training takes singly
    shape: tuple[int, ...] = ()  # of a matrix or of vectors, whose entries are the rows


def _has_hurdle(law: dist.Distribution) -> bool:
    return isinstance(law, dist.HurdleProbs) and not law.support.is_discrete


def _checked(subject: str, law: dist.Distribution, value: Any) -> _Observed:
    """The observed values as an array, if they and their law can make a likelihood at all."""
    if not isinstance(value, jax.core.Tracer):
        value = np.asarray(value)
        if value.dtype.kind not in "biuf":
            raise refuse_text(value, f"{subject}: the response")
    if distributions.is_improper(law):
        raise ModelError(
            f"{subject}: an observed site needs a normalised distribution. To fix a parameter, "
            "use `handlers.substitute`."
        )
    is_mixture = isinstance(law, dist.MixtureGeneral | dist.MixtureSameFamily)
    if is_mixture and distributions.has_atoms(law):
        raise ModelError(
            f"{subject}: its mixture gives one value a probability and the others a density, so a "
            "Bayes factor would move with the units. For exact zeros use a hurdle in every model, "
            "such as `dist.HurdleLogNormal`; or model whether a row has that value in a site of "
            "its own."
        )
    if value.size == 0:
        raise DataError(f"{subject}: the sample is empty.")
    if censoring.has_intervals(law) and (value.ndim != 2 or value.shape[1] != 2):
        raise ModelError(
            f"{subject}: an interval-censored response needs two columns, the lower and the "
            f"upper bounds, but has shape {value.shape}."
        )
    return value


def read_any_block(
    model: str, name: str, distribution: dist.Distribution, value: Any
) -> tuple[Block, "Outputs"]:
    """An observed site of any shape, and for each of its values what a comparison must know."""
    subject, shape = f"Model {model!r}, site {name!r}", distribution.shape()
    law, shown = distributions.unmask(distribution)
    value = _checked(subject, law, value)
    if value.shape == (*shape, 1):
        value = value[..., 0]
    if not all(declared in (1, given) for declared, given in _aligned(shape, value.shape)):
        raise ModelError(
            f"{subject}: the distribution has shape {shape}, but the response has shape "
            f"{value.shape}. Give each value one distribution."
        )
    base, intervals = censoring.base_law(law), censoring.has_intervals(law)
    flags, inside = censoring.flags(law), jnp.asarray(True)
    if intervals:
        flags = np.True_
    else:
        low, high = supports.ends(base)
        inside = base.support(jnp.asarray(value))
        inside = jnp.reshape(inside, jnp.shape(inside) + (1,) * base.support.event_dim)
        if not distributions.base_support(base.support).event_dim:  # else they bound no element
            inside &= (low <= jnp.asarray(value)) & (jnp.asarray(value) <= high)
    # On a simplex a density has a dimension less, so one element counts as having none.
    flags = flags + ~distributions.free_elements(base)
    facts = {"observed": value, "shown": shown, "flags": flags, "inside": inside}
    discrete = bool(base.support.is_discrete)
    block = Block(name, value.size, discrete, type(base).__name__, intervals, _has_hurdle(base))
    return block, {(kind, name): fact for kind, fact in facts.items()}


def _aligned(first: tuple[int, ...], second: tuple[int, ...]) -> Iterator[tuple[int, int]]:
    """The lengths of the axes that broadcasting pairs."""
    return itertools.zip_longest(reversed(first), reversed(second), fillvalue=1)


def read_block(
    model: str, name: str, distribution: dist.Distribution, value: Any
) -> tuple[Block, _Observed]:
    """Check that each value of an observed site has a training law; return it and its values."""
    subject = f"Model {model!r}, site {name!r}"
    inner = distributions.unwrap(distribution)
    value = _checked(subject, inner, value)
    if categories.holds_samples(inner, value.shape):
        return Block(name, value.size, True, "Multinomial"), value.reshape(-1)
    intervals, whole = censoring.has_intervals(inner), value
    if intervals:
        value = value[:, 0]
    inner = censoring.base_law(inner)
    tied = vectors.is_tied(inner)
    if inner.event_shape and not tied:
        raise ModelError(
            f"{subject}: {type(inner).__name__} ties several responses together, and the law of "
            "one of them alone is not known here. Write it as a multivariate normal or Student "
            "law, or row by row given the earlier ones, or give every model only proper priors."
        )
    shape = distribution.shape()[:-1] if intervals else distribution.shape()
    is_table = tied or value.shape[1:] not in ((), (1,))
    if is_table:
        fits = all(declared in (1, given) for declared, given in _aligned(shape, value.shape))
    else:
        fits = int(np.prod(shape)) in (1, value.size) and sum(length > 1 for length in shape) <= 1
    if not fits:
        found = f"shape {value.shape}" if is_table else f"{value.size} rows"
        raise ModelError(
            f"{subject}: the distribution has shape {shape}, but the response has {found}. Give "
            "each row one distribution."
        )
    discrete = bool(inner.support.is_discrete)
    at_zero = _has_hurdle(inner), censoring.is_gated(inner)
    block = Block(name, value.size, discrete, type(inner).__name__, intervals, *at_zero)
    return replace(block, tied=tied, shape=value.shape * is_table), whole.reshape(-1)


def _flat(block: Block, value: Numbers, xp: ModuleType) -> Numbers:
    if getattr(value, "dtype", None) != np.float64 or getattr(value, "weak_type", False):
        value = xp.asarray(value, dtype=np.float64)
    if block.shape and value.size > 1:
        value = xp.broadcast_to(value.reshape(value.shape[-len(block.shape) :]), block.shape)
    shape = () if value.size == 1 else (value.size,)
    return value if value.shape == shape else value.reshape(shape)


def _join(blocks: Sequence[Block], values: Sequence[Numbers]) -> Numbers:
    """One value for each row, or a scalar that stands for them all."""
    xp = jnp if any(isinstance(value, jax.core.Tracer) for value in values) else np
    values = [_flat(block, value, xp) for block, value in zip(blocks, values, strict=True)]
    if len(blocks) == 1:
        return values[0]
    pairs = zip(blocks, values, strict=True)
    return xp.concatenate([xp.broadcast_to(value, (block.size,)) for block, value in pairs])


def stage_responses(
    blocks: Sequence[Block],
    observed: list[dist.Distribution],
    values: list[_Observed],
    y: Array,
    words: Array,
) -> tuple[Law, "Outputs"]:
    """The law of every row: by its parameters if it has a name, else by NumPyro's own methods."""
    if (categorical := categories.common_law(observed)) is not None:
        return categorical, _stage_categories(categorical, blocks, observed, values)
    if any(block.law_name == "Multinomial" for block in blocks):
        raise ModelError("a multinomial site must be beside others of as many categories only.")
    censored, as_observed = any(map(censoring.is_censored, observed)), observed
    observed = [censoring.training_law(d) for d in observed]
    ends = zip(*map(supports.ends, observed), strict=True)
    outputs: Outputs = {
        (side,): _join(blocks, parts)
        for side, parts in zip(("floor", "ceiling"), ends, strict=True)
    }
    named = [law for law in map(named_law, observed) if law is not None]
    law = _common_law([law for law, _ in named]) if len(named) == len(observed) else None
    if censored:
        outputs["censored",] = _join(blocks, [censoring.flags(d) for d in as_observed])
    if any(block.gated for block in blocks):
        for index, parts in enumerate(zip(*map(censoring.gate, as_observed), strict=True)):
            outputs["gate", index] = _join(blocks, parts)
    if censored or law is None or any(block.gated or block.tied for block in blocks):
        terms = list(map(_log_likelihood, blocks, as_observed, values))
        outputs["row_log_likelihood",] = _join(blocks, terms)
    if law is not None:
        for index, parts in enumerate(zip(*(parameters for _, parameters in named), strict=True)):
            outputs["parameter", index] = _join(blocks, parts)
        return law, outputs

    if all(map(distributions.is_truncated_normal, observed)):
        for part in ("loc", "scale"):
            outputs["truncated", part] = _join(
                blocks, [getattr(d.base_dist, part) for d in observed]
            )
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    outputs["log_prob",] = _join(blocks, [_log_prob(d, y) for d in observed])
    methods = {
        "sample": lambda d: d.sample(key),
        "cdf": lambda d: d.cdf(y),
        "icdf": lambda d: d.icdf(y),
        "mean": lambda d: d.mean,
        "variance": lambda d: d.variance,
    }
    for label, method in methods.items():
        # Each is optional in NumPyro; whoever needs a missing one says so.
        with contextlib.suppress(NotImplementedError, AttributeError, ImportError):
            outputs[label,] = _join(blocks, [method(d) for d in observed])
    return opaque(blocks[0].law_name, blocks[0].discrete), outputs


def _stage_categories(
    law: Categorical,
    blocks: Sequence[Block],
    observed: list[dist.Distribution],
    values: list[_Observed],
) -> "Outputs":
    outputs: Outputs = {
        ("floor",): np.zeros(()),
        ("ceiling",): np.array(np.inf if law.counted else law.categories - 1.0),
    }
    by_site = [categories.parameters(law, distribution) for distribution in observed]
    for number, (block, site) in enumerate(zip(blocks, observed, strict=True)):
        if block.shape:
            by_site[number] = tuple(part.reshape(site.batch_shape) for part in by_site[number])
    for index, parts in enumerate(zip(*by_site, strict=True)):
        outputs["parameter", index] = _join(blocks, parts)
    if law.counted:
        sites = list(zip(observed, values, strict=True))
        terms = [categories.cell_log_likelihoods(law, *site) for site in sites]
        outputs["row_log_likelihood",] = _join(blocks, terms)
        for block, site in zip(blocks, sites, strict=True):
            outputs["miscounted", block.name] = categories.miscounted(law, *site)
    return outputs


def _common_law(named: list[Law]) -> Law | None:
    common: Law | None = named[0]
    for law in named[1:]:
        common = common and common.joined(law)
    return common


def _log_likelihood(block: Block, distribution: dist.Distribution, values: _Observed) -> Array:
    """Each row's term, from the flattened values of an observed site."""
    if censoring.has_intervals(distribution):
        return distribution.log_prob(jnp.asarray(values, jnp.float64).reshape(-1, 2))
    if block.tied:  # the entries of a vector share its term evenly
        terms = distribution.log_prob(jnp.asarray(values, jnp.float64).reshape(block.shape))
        return jnp.broadcast_to(terms[..., None] / block.shape[-1], block.shape)
    if block.shape:
        return _log_prob(distribution, values.reshape(block.shape))
    shape = distribution.shape()
    return _log_prob(distribution, values.reshape(shape) if np.prod(shape) > 1 else values)


def _log_prob(distribution: dist.Distribution, value: ArrayLike) -> Array:
    """Masked here too, since a law may have been built without validation."""
    value = jnp.asarray(value, jnp.float64)
    inside = distribution.support(value)
    if distribution.support.is_discrete:
        value = value.astype(jnp.int64)
    return jnp.where(inside, distribution.log_prob(value), -jnp.inf)
