"""How the linear predictor of a traced program responds to its standard normal sites."""

import itertools
import math
from collections.abc import Collection, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxintegral._laws.links import Link
from jaxintegral._numerics.axes import IDENTITY, Axes
from jaxintegral._numerics.batches import in_batches
from jaxintegral._reading.trace import Trace
from jaxintegral._staging.compiling import interpreted
from jaxintegral._staging.labelled import Labelled
from jaxintegral._staging.staged import Staged

Shapes = tuple[tuple[int, ...], ...]
_LANES = 16
_NEARLY_ZERO = 1e-9  # saturates no link, yet lets a product show that it depends on the site
_ROUNDING = 1e-6


def _split(flat: Array, shapes: Shapes) -> list[Array]:
    ends = np.cumsum([0, *map(math.prod, shapes)])
    return [
        flat[start:stop].reshape(s) for start, stop, s in zip(ends, ends[1:], shapes, strict=False)
    ]


def _bounds(trace: Trace, side: str) -> np.ndarray:
    ends = [np.full(x.shape, trace.fixed((side, x.name)), float) for x in trace.latents]
    return np.concatenate([end.ravel() for end in ends])


@interpreted(0, 1)
def _evaluate(function: Staged, shapes: Shapes, constants: Sequence[Array], inputs: Array) -> Array:
    return jax.vmap(lambda flat: jnp.stack(function(constants, *_split(flat, shapes))))(inputs)


class Response:
    """Derivatives along the sites in `moved`, at points that lay all the sites end to end.

    Attributes:
        spans: Where each site lies in a point. A direction is laid out alike.
        read: The sites on which the derivatives may depend.
    """

    def __init__(self, trace: Trace, moved: Collection[str], link: Link) -> None:
        self.link = link
        latents, self.rows = trace.latents, sum(block.size for block in trace.blocks)
        ends = np.cumsum([0, *(math.prod(latent.shape) for latent in latents)])
        self.spans = {x.name: slice(*ends[k : k + 2]) for k, x in enumerate(latents)}
        self.size = int(ends[-1])
        self.axes = Axes.unbounded(_bounds(trace, "low"), _bounds(trace, "high"))

        # Sites that play no part are left out, so models that differ in them compile once.
        chosen = [latent for latent in latents if latent.name in moved]
        examples = [jax.ShapeDtypeStruct(x.shape, jnp.float64) for x in (*latents, *chosen)]

        def labelled(*arguments: Array) -> dict[int, Array]:
            return dict(enumerate([*arguments, *self._along(trace, moved, arguments)]))

        traced = Labelled(labelled, *examples)
        inputs, outputs = range(len(examples)), list(traced)[len(examples) :]
        kept = traced.uses(inputs, outputs)[: len(latents)] + [True] * len(chosen)
        self._piece = traced.piece(list(itertools.compress(inputs, kept)), outputs)
        self._shapes = tuple(x.shape for x in itertools.compress(examples, kept))
        self.read = [x.name for x in itertools.compress(latents, kept)]
        self._moved = [latent.name for latent in chosen]

    def _along(
        self, trace: Trace, moved: Collection[str], arguments: Sequence[Array]
    ) -> list[Array]:
        piece, names = trace.piece(trace.keys("parameter")), list(self.spans)
        sites = dict(zip(names, arguments, strict=False))

        def parameters(*moved_values: Array) -> list[Array]:
            changed = dict(
                zip((name for name in names if name in moved), moved_values, strict=True)
            )
            return piece.function(piece.constants, *(sites | changed).values())

        start = tuple(sites[name] for name in names if name in moved)
        values, slopes = jax.jvp(parameters, start, tuple(arguments[len(names) :]))
        place = trace.law.predictor_place
        outputs = [
            self.link.predictor_slope(values[place], slopes[place]),
            *((values[1], slopes[1]) if trace.law.has_scale else (0.0, 0.0)),
        ]
        return [jnp.broadcast_to(part, self.rows) for part in outputs]

    def __call__(self, points: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The predictor's derivative, the log noise scale and its derivative: (3, lane, row)."""
        points, directions = np.broadcast_arrays(np.atleast_2d(points), np.atleast_2d(directions))
        columns = [points[:, self.spans[name]] for name in self.read]
        inputs = np.hstack(columns + [directions[:, self.spans[name]] for name in self._moved])
        piece = self._piece

        def evaluate(batch: np.ndarray) -> Array:
            return _evaluate(piece.function, self._shapes, piece.constants, batch)

        return in_batches(evaluate, inputs, _LANES).swapaxes(0, 1)

    def generic(self, varied: Collection[str], generator: np.random.Generator) -> np.ndarray:
        """A point with the sites in `varied` at random, and any other unbounded ones near zero."""
        free = np.where(self.axes.kind == IDENTITY, _NEARLY_ZERO, 0.3)
        return self.moved_in(self.axes.declared(free), varied, generator)

    def moved_in(
        self,
        point: np.ndarray,
        varied: Collection[str],
        generator: np.random.Generator,
        by: float = 1.0,
    ) -> np.ndarray:
        """The point with fresh values in some sites."""
        fresh = self.axes.declared(by * generator.uniform(-1.0, 1.0, self.size))
        point = point.copy()
        for name in varied:
            point[self.spans[name]] = fresh[self.spans[name]]
        return point

    def direction(self, name: str, values: ArrayLike) -> np.ndarray:
        direction = np.zeros(self.size)
        direction[self.spans[name]] = np.ravel(values)
        return direction


def differ(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two derivatives differ by more than rounding, where neither has overflowed."""
    with np.errstate(all="ignore"):
        seen = np.isfinite(first) & np.isfinite(second)
        apart = np.abs(first - second) > _ROUNDING * (np.abs(first) + np.abs(second))
    return bool(np.any(apart & seen))
