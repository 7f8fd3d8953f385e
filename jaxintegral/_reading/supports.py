"""The true support of a law, which NumPyro does not carry through a transform."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

from jaxintegral._errors import ModelError
from jaxintegral._reading.censoring import is_censored
from jaxintegral._reading.distributions import Bound, Ends, base_support, bounds, unwrap


def _union(mixture: dist.MixtureGeneral) -> Ends:
    lows, highs = zip(*map(ends, mixture.component_distributions), strict=True)
    xp = jnp if any(isinstance(end, jax.core.Tracer) for end in lows + highs) else np
    return functools.reduce(xp.minimum, lows), functools.reduce(xp.maximum, highs)


def _has_bounds(mixture: dist.Distribution) -> bool:
    """Whether it is a mixture of single numbers whose declared support may leave some out."""
    if type(mixture) is not dist.MixtureGeneral or mixture.event_shape:
        return False
    return any(hasattr(mixture.support, side) for side in ("lower_bound", "upper_bound"))


def with_whole_mixture(law: dist.Distribution) -> dist.Distribution:
    """The same law, but a mixture gets the support of all its components, not of the first."""
    if not _has_bounds(unwrap(law)):
        return law
    if isinstance(law, dist.ExpandedDistribution):
        return with_whole_mixture(law.base_dist).expand(law.batch_shape)
    if isinstance(law, dist.Independent):
        return with_whole_mixture(law.base_dist).to_event(law.reinterpreted_batch_ndims)
    whole = constraints.integer_interval if law.support.is_discrete else constraints.interval
    components = law.component_distributions
    return dist.MixtureGeneral(law.mixing_distribution, components, support=whole(*_union(law)))


def _check_is_whole(mixture: dist.MixtureGeneral) -> None:
    """Inside another law a mixture cannot be mended, and its density would lack some mass."""
    limits = (*_union(mixture), *bounds(mixture.support))
    if any(isinstance(limit, jax.core.Tracer) for limit in limits):
        return
    low, high, declared_low, declared_high = limits
    if np.any(np.less(low, declared_low)) or np.any(np.greater(high, declared_high)):
        raise ModelError(
            "NumPyro gives a `MixtureGeneral` the support of its first component, and the others "
            "reach beyond it. Pass `support=` with a constraint that holds them all."
        )


def ends(distribution: dist.Distribution) -> Ends:
    """Bounds that every element of a value obeys."""
    law = unwrap(distribution)
    if isinstance(law, dist.MaskedDistribution) or is_censored(law):
        return ends(law.base_dist)
    if _has_bounds(law):
        _check_is_whole(law)
    folded = isinstance(law, dist.FoldedDistribution)
    # A subclass that declares its own support knows it.
    transformed = type(law).support is dist.TransformedDistribution.support
    if not (folded or transformed) or base_support(law.support).event_dim:
        return bounds(base_support(law.support))
    if law.base_dist.support.is_discrete:
        raise ModelError(
            f"a transformed {type(unwrap(law.base_dist)).__name__} is a probability that NumPyro "
            "treats as a density. Transform the observed values back instead, in every model."
        )
    low, high = ends(law.base_dist)
    with jax.ensure_compile_time_eval():
        if folded:
            return jnp.maximum(jnp.maximum(low, -high), 0.0), jnp.maximum(-low, high)
        for transform in law.transforms:
            low, high = _image(transform, low, high)
    return low, high


def _image(transform: transforms.Transform, low: Bound, high: Bound) -> Ends:
    """The image of an interval. A transform of single numbers is monotone."""
    if isinstance(transform, transforms.ComposeTransform):
        for part in transform.parts:
            low, high = _image(part, low, high)
        return low, high
    if transform.domain.event_dim or transform.codomain.event_dim:
        return bounds(base_support(transform.codomain))
    folds = isinstance(transform, transforms.AbsTransform)
    first, last = (0.0, np.inf) if folds else bounds(transform.domain)
    if not any(isinstance(end, jax.core.Tracer) for end in (low, high, first, last)):
        if np.any(np.less(low, first)) or np.any(np.greater(high, last)):
            remedy = "Use `dist.FoldedDistribution`" if folds else "Truncate the base law"
            raise ModelError(
                f"{type(transform).__name__} is not one-to-one on all values of the law that it "
                f"transforms, so the density does not integrate to one. {remedy}."
            )
        if np.all(np.isneginf(low)) and np.all(np.isposinf(high)):
            return bounds(transform.codomain)
    images = transform(jnp.asarray(low, float)), transform(jnp.asarray(high, float))
    return jnp.minimum(*images), jnp.maximum(*images)
