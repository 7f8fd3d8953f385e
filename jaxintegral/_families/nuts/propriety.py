"""Refuse a model of counts whose training posterior can be improper."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._design.schemes import Scheme
from jaxintegral._errors import ModelError
from jaxintegral._families.base import Family, Sample, Setting
from jaxintegral._families.program import ProgramKernel, target_of
from jaxintegral._numerics.batches import batched
from jaxintegral._numerics.slots import select, stack
from jaxintegral._posterior.program import names_along
from jaxintegral._posterior.rays import open_direction
from jaxintegral._staging.compiling import interpreted


@interpreted(0)
def _some_rows(scheme: Scheme, stacked: object) -> Array:
    return scheme.draw(select(stacked), jnp.uint64(0))


def check_training_is_proper(setting: Setting, family: Family, origin: np.ndarray) -> None:
    """Counts at the end of their range are what makes a training posterior improper."""
    model, design = setting.model, setting.design
    assert design is not None and isinstance(family.kernel, ProgramKernel)
    rows = np.asarray(_some_rows(design.scheme, stack([design.constants])))
    density = batched(family.kernel.log_free_training_density, family.constants)
    directions = np.concatenate(
        [np.eye(origin.size), setting.generator.normal(size=(8, origin.size))]
    )
    for ends in (model.floor, model.ceiling):
        y = np.broadcast_to(ends, model.y.shape)[setting.distinct.first[rows]]
        if not np.isfinite(y).all():
            continue

        def log_density(u: np.ndarray, y: np.ndarray = y) -> np.ndarray:
            return density(u, Sample(np.tile(y, (len(u), 1)), np.tile(rows, (len(u), 1))))

        if (direction := open_direction(log_density, origin, directions)) is not None:
            names = names_along(target_of(setting, family), origin, direction)
            remedy = (
                "even under Jeffreys' prior. Give every site a proper prior"
                if model.functions.jeffreys
                else "as separation does in a logistic regression. Declare the sites with "
                "`ji.Flat` and wrap the model in `ji.jeffreys`, or give them proper priors"
            )
            raise ModelError(
                f"Model {model.name!r}: the training posterior is improper. A minimal sample such "
                f"as {y.astype(int).tolist()} leaves {names} without a bound, {remedy}."
            )
