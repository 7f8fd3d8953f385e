"""The general family, trained by a user's own function."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxintegral._errors import ModelError
from jaxintegral._families.base import Family, Sample, Trained
from jaxintegral._families.nuts.inner import check_draw
from jaxintegral._families.nuts.kernel import NutsConstants, NutsKernel
from jaxintegral._numerics.streams import as_jax_key, fold
from jaxintegral._reading.functions import constants_of
from jaxintegral._reading.trace import KEY_WORDS
from jaxintegral._staging.loops import with_bounded_loops
from jaxintegral._staging.staged import stage


@dataclass(frozen=True)
class CustomKernel(NutsKernel):
    """The user's draws take the place of the inner run."""

    def train(self, c: NutsConstants, key: Array, z: Sample) -> Trained:
        rows = jnp.where(z.present, c.distinct_rows[z.rows], -1)
        words = jax.random.key_data(as_jax_key(fold(key, 0)))
        t = self.working(c, self.functions.call("custom", c.program, words, z.y, rows))
        mixture = self.mixture(c, fold(key, 1), z)[0]
        u = self.unconstrain(t)
        log_marginal, drift = check_draw(fold(key, 2), mixture, u - self.shear(c, z, u))
        failed = ~mixture.found | jnp.isnan(t).any()
        return Trained(t, log_marginal, drift=drift, failed=1.0 * failed)


def with_custom_draws(family: Family, draw: Callable[..., Mapping[str, ArrayLike]]) -> Family:
    """The general family, trained by the user's function."""
    model, kernel = family.model, family.kernel
    assert isinstance(kernel, NutsKernel)
    wanted = {site.name: site.shape for site in model.sites}

    def flat(words: Array, y: Array, rows: Array) -> list[Array]:
        values = draw(jax.random.wrap_key_data(words, impl="threefry2x32"), y, rows)
        got = (
            {k: jnp.shape(v) for k, v in values.items()} if isinstance(values, Mapping) else values
        )
        if not isinstance(got, dict) or got != wanted:
            raise ModelError(
                f"The sampler of model {model.name!r} must return a mapping with the sites and "
                f"shapes {wanted}, but it returned {got}."
            )
        return [jnp.asarray(values[name], jnp.float64) for name in wanted]

    examples = (jax.ShapeDtypeStruct((kernel.size,), kind) for kind in (np.float64, np.int64))
    try:
        piece = with_bounded_loops(stage(flat, KEY_WORDS, *examples))
    except ModelError:
        raise
    except Exception as error:
        raise ModelError(
            f"The sampler of model {model.name!r} must be a JAX function draw(key, y, rows), but "
            f"tracing it failed with {type(error).__name__}: {error}"
        ) from error
    if piece.function.calls_host:
        raise ModelError(f"The sampler of model {model.name!r} uses a host callback.")
    pieces = (*kernel.functions.pieces, ("custom", piece.function, len(piece.constants)))
    functions = dataclasses.replace(kernel.functions, pieces=pieces)
    family.kernel = dataclasses.replace(CustomKernel(**vars(kernel)), functions=functions)
    program = family.constants.program | constants_of({"custom": piece})
    family.constants = dataclasses.replace(family.constants, program=program)
    family.description = f"custom: {getattr(draw, '__name__', 'a function')}"
    return family
