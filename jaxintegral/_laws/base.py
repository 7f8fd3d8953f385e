"""What a law of one response answers for. A new one needs `log_prob`, `draw` and `typical`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._laws.guides import Guide
from jaxintegral._laws.links import PLAIN, Link
from jaxintegral._laws.roles import LARGEST_LOGARITHM, Roles, within
from jaxintegral._laws.tabulated import Tabulated
from jaxintegral._numerics.slots import Numbers
from jaxintegral._numerics.streams import first_accepted, split

Parameters = tuple[Numbers, ...]
Window = tuple[Array, Array]  # the least and the greatest response allowed on each row
_NODES = 8


class ProgramAt(Protocol):
    """A program's pieces, at one value of its sites."""

    @property
    def lost(self) -> Array:
        """Whether that value descends from an overflow."""

    def has(self, piece: str) -> bool: ...

    def __call__(self, piece: str, *extra: Array, rows: Array | None) -> list[Array]: ...


@dataclass(frozen=True)
class Law:
    """A family of laws. Methods work elementwise on responses, keys and parameters."""

    name: str

    discrete: ClassVar[bool] = False
    has_parameters: ClassVar[bool] = True  # False if only NumPyro's methods know the law
    predictor_place: ClassVar[int] = -1  # the parameter to which coefficients and effects add
    links: ClassVar[tuple[Link, ...]] = (PLAIN,)  # to that parameter, its own first
    logged: ClassVar[int] = -1  # the parameter that is the logarithm or the logit of NumPyro's
    is_logit: ClassVar[bool] = False  # whether that one is a logit, whose probability saturates
    dispersion: ClassVar[int] = 0  # the parameter that governs the spread, if there are several
    has_scale: ClassVar[bool] = False  # whether the first two are a location and a log scale
    has_trials: ClassVar[bool] = False  # whether the first is a number of trials
    splits: ClassVar[bool] = False  # whether those are independent
    has_tails: ClassVar[bool] = False  # whether it gives `log_tails`
    has_categories: ClassVar[bool] = False  # whether the responses are labels
    derived: ClassVar[bool] = False  # whether reading them cancels terms only up to rounding
    mean_coupling: ClassVar[float | None] = None  # see `log_shape_information`

    # How a program's rows are read.

    @property
    def excludes_zero(self) -> bool:
        """Whether the support is open at zero."""
        return False

    @property
    def on_log_scale(self) -> bool:
        """Whether the predictor is a location of the response's logarithm."""
        return False

    @property
    def has_normal_errors(self) -> bool:
        return False

    @property
    def trains_on_trials(self) -> bool:
        """Whether a training row is one trial of a row that counts several."""
        return False

    def joined(self, other: "Law") -> "Law | None":
        """A law for the rows of both, if there is one."""
        return self if self == other else None

    def given(self, moving: Callable[[int], bool]) -> "Law":
        """The law, told of each parameter whether it reads a site under Jeffreys' prior."""
        return self

    def on_support(self, length: float) -> "Law":
        """The law, told how far apart the responses of one row can lie."""
        return self

    def with_one_trial(self) -> "Law":
        """The law whose training rows are single trials, if it `has_trials`."""
        raise NotImplementedError

    def in_training(self, parameters: Parameters) -> Parameters:
        """The parameters of a training row, from those of a row of the data."""
        return parameters

    def on_rows(self, program: ProgramAt, rows: Array | None) -> tuple["Law", Parameters]:
        """The training law of some of a program's rows, and its parameters."""
        return self, self.in_training(tuple(program("parameters", rows=rows)))

    def trials(self, y: np.ndarray, trials: np.ndarray | None) -> Sequence[np.ndarray]:
        """The data as runs of equal training rows: the row, response and length of each."""
        return np.arange(y.size), y, np.ones(y.size)

    def is_clipped(self, parameters: Parameters) -> Numbers:
        """Whether reading has moved some parameter onto a floor."""
        return False

    def roles(self, parameters: Parameters) -> Roles:
        others = list(parameters)
        predictor = within(others.pop(self.predictor_place), LARGEST_LOGARITHM)
        return Roles(predictor, shape=jnp.stack(jnp.broadcast_arrays(0.0, *others)))

    def predictor(self, parameters: Parameters) -> tuple[Numbers, Numbers]:
        """On the host: the linear predictor, and how far one row scatters on its scale."""
        return parameters[self.predictor_place], 1.0

    def with_normal_errors(self) -> "Law":
        """The law of the same location and scale whose mode is easiest to find."""
        return self

    def tail_index(self, parameters: Parameters) -> float:
        """On the host: the least power at which a tail's mass falls, where that is known."""
        return np.inf

    # Densities and draws.

    def log_prob(self, y: Array, parameters: Parameters) -> Array:
        raise NotImplementedError

    def log_tails(self, y: Array, parameters: Parameters) -> tuple[Array, Array]:
        """The log masses below and above a response."""
        raise NotImplementedError

    def draw(self, key: Array, parameters: Parameters) -> Array:
        raise NotImplementedError

    def draw_between(self, key: Array, parameters: Parameters, low: Array, high: Array) -> Array:
        """A draw conditional on low <= y <= high."""

        def propose(key: Array) -> tuple[Array, Array]:
            y = self.draw(key, parameters)
            return y, (low <= y) & (y <= high)

        return first_accepted(key, propose, skip=jnp.isnan(parameters[self.predictor_place]))

    def simulate(self, key: Array, parameters: Parameters, window: Window | None) -> Array:
        if window is None:
            return self.draw(key, parameters)
        return self.draw_between(key, parameters, *window)

    def nodes(self, key: Array, parameters: Parameters) -> tuple[Array, Array]:
        """Responses and log weights, as (node, row), whose sums are unbiased for a row's means."""
        keys = split(key, _NODES * parameters[0].size).reshape(_NODES, -1)
        y = jax.vmap(lambda row_keys: self.draw(row_keys, parameters))(keys)
        return y, jnp.full(y.shape, -np.log(_NODES))

    def root_information(self, parameters: Parameters) -> Array:
        """For one row, a matrix S such that S'S is the Fisher information of the parameters."""
        raise NotImplementedError

    def root_information_about(
        self, row_at: Callable[[Array], tuple["Law", Parameters]], point: Array
    ) -> Array:
        """The same for the coordinates of a point, from which `row_at` gives one row's law."""

        def stacked(point: Array) -> tuple[Array, Array]:
            parameters = jnp.stack([value.reshape(()) for value in row_at(point)[1]])
            return parameters, parameters

        jacobian, parameters = jax.jacfwd(stacked, has_aux=True)(point)
        return self.root_information(tuple(parameters)) @ jacobian

    # The predictor, given one response and the other parameters.

    def with_predictor(self, parameters: Parameters, predictor: Numbers) -> Parameters:
        changed = list(parameters)
        changed[self.predictor_place] = predictor
        return tuple(changed)

    def typical(self, y: Array, parameters: Parameters) -> Array:
        """The link: roughly the predictor under which a response is typical."""
        raise NotImplementedError

    def usable(self, y: Array) -> Array:
        """False for a response that was rounded onto an end of its range."""
        return y > 0.0 if self.excludes_zero else jnp.isfinite(y)

    def log_information(self, parameters: Parameters) -> Array:
        """Fisher's, about the predictor."""

        def of_one_row(*values: Array) -> Array:
            return jnp.log(jnp.sum(self.root_information(values)[:, self.predictor_place] ** 2))

        return jnp.vectorize(of_one_row)(*parameters)

    def log_shape_information(self, parameters: Parameters) -> Array:
        """Fisher's, about the log of the first parameter at a fixed mean.

        A law that has it sets `mean_coupling`, the predictor's change along that path.
        """
        raise NotImplementedError

    def log_row_density(self, y: Array, parameters: Parameters, jeffreys: bool) -> Array:
        """One row's likelihood, times Jeffreys' prior or a flat one on its predictor.

        It may leave out factors that depend on the response and on known parameters alone.
        """
        log_prior = self.log_information(parameters) / 2 if jeffreys else 0.0
        return self.log_prob(y, parameters) + log_prior

    def guide(self, y: Array, parameters: Parameters, jeffreys: bool) -> Guide:
        """A law close to that density. The predictor among the parameters is ignored."""

        def log_density(predictor: Array) -> Array:
            return self.log_row_density(y, self.with_predictor(parameters, predictor), jeffreys)

        return Tabulated.around(log_density, self.typical(y, parameters))

    def is_conjugate(self, jeffreys: bool, moving: bool) -> bool:
        """Whether the guide is exact, and its constant is free of any parameters that move."""
        return False

    def log_row_marginal(self, y: Array, parameters: Parameters, jeffreys: bool) -> Array:
        """That constant."""
        guide = self.guide(y, parameters, jeffreys)
        centre = guide.moments()[0]
        log_density = self.log_row_density(y, self.with_predictor(parameters, centre), jeffreys)
        return log_density - guide.log_density(centre)
