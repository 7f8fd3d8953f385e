"""Run a program on a linear set of the values of some of its sites."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from scipy import linalg

from jaxintegral._defaults.jeffreys import jeffreys
from jaxintegral._defaults.replacing import supplying
from jaxintegral._hypotheses.sets import LinearSet
from jaxintegral._reading.hypothesis import Hypothesis, Tied
from jaxintegral._reading.priors import Flat
from jaxintegral._reading.running import current_trace

FREE = "_free"


@dataclass(frozen=True)
class TrainedSite:
    name: str
    shape: tuple[int, ...]
    prior: dist.Distribution | None = field(default_factory=Flat)  # of each element, if alike
    is_plain: bool = True  # whether that is flat on the whole line

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True)
class Restriction:
    """The coordinates of `points` are the elements of `sites`, end to end."""

    sites: Sequence[TrainedSite]
    points: LinearSet
    jeffreys: bool  # whether the program has that prior
    in_chain: bool = False  # see `Hypothesis`

    @functools.cached_property
    def _owners(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.sites)), [site.size for site in self.sites])

    @functools.cached_property
    def _computed(self) -> list[int]:
        """The sites that the equalities touch, which are drawn before the program runs."""
        points = self.points
        sources = self._owners[points.free][points.basis[~points.free].any(axis=0)]
        return sorted({*self._owners[~points.free], *sources})

    def _free_site(self, number: int) -> tuple[str, int]:
        """The name and the length of what is sampled of a site."""
        site, count = self.sites[number], int(self.points.free[self._owners == number].sum())
        return site.name + FREE * (count < site.size), count

    @functools.cached_property
    def _hypothesis(self) -> Hypothesis:
        points, sampled, tied = self.points, [], {}
        for number, site in enumerate(self.sites):
            (name, count), rows = self._free_site(number), self._owners == number
            sampled += [name] * bool(count)
            if count < site.size:
                free_site = name if count else None
                tied[site.name] = Tied(
                    site.shape, points.origin[rows], points.basis[rows], free_site
                )
        return Hypothesis(
            tuple(sampled), points.matrix, points.low, points.high, tied, self.in_chain
        )

    def _with_values(
        self, program: Callable[[], object], u: Array, numbers: Iterable[int], drawn: list[str]
    ) -> object:
        """The program with those sites computed from u. Some may have been `drawn` already."""
        supplied = {}
        for number in numbers:
            site, rows = self.sites[number], self._owners == number
            value = self.points.origin[rows] + self.points.basis[rows] @ u
            supplied[site.name] = value.reshape(site.shape)
        with handlers.block(hide=drawn):
            return handlers.reparam(program, {k: supplying(v) for k, v in supplied.items()})()

    def _with_equalities(self, program: Callable[[], object]) -> object:
        parts, drawn = [jnp.zeros(0)], []
        for number, site in enumerate(self.sites):
            name, count = self._free_site(number)
            if count and number in self._computed:
                shape = site.shape if name == site.name else (count,)
                assert site.prior is not None
                prior = site.prior.expand(shape).to_event(len(shape))
                parts.append(jnp.ravel(numpyro.sample(name, prior)))
                drawn.append(name)
            else:
                parts.append(jnp.zeros(count))
        if not self._computed:
            return program()
        return self._with_values(program, jnp.concatenate(parts), self._computed, drawn)

    def _with_gaps(self, program: Callable[[], object]) -> object:
        """With bounded sites for independent inequalities, in which NUTS meets no wall."""
        points = self.points
        rank = np.linalg.matrix_rank(points.matrix)
        rows = linalg.qr(points.matrix.T, pivoting=True)[2][:rank]
        rest = linalg.null_space(points.matrix[rows]).T
        bounds = zip(points.low[rows], points.high[rows], strict=True)
        gaps = [numpyro.sample(f"gap_{k + 1}", Flat(*ends)) for k, ends in enumerate(bounds)]
        if len(rest):
            gaps += list(numpyro.sample("gap_rest", Flat().expand([len(rest)]).to_event(1)))
        u = jnp.dot(np.linalg.inv(np.vstack([points.matrix[rows], rest])), jnp.stack(gaps))
        return self._with_values(program, u, range(len(self.sites)), [])

    def _for_numpyro(self, program: Callable[[], object]) -> object:
        """The engine keeps the set by itself. NumPyro's own samplers need it in the density."""
        points, smooth = self.points, all(site.is_plain for site in self.sites)
        run = self._with_gaps if smooth and points.low.size else self._with_equalities
        restricted = functools.partial(run, handlers.block(program, hide=["jeffreys"]))
        with handlers.trace() as sites:
            returned = jeffreys(restricted)() if self.jeffreys else restricted()
        if points.low.size:
            x = jnp.concatenate([jnp.ravel(sites[site.name]["value"]) for site in self.sites])
            values = points.matrix @ x[points.free]
            inside = jnp.all((points.low <= values) & (values <= points.high))
            numpyro.factor("hypothesis", jnp.where(inside, 0.0, -jnp.inf))
        return returned

    def run(self, program: Callable[[], object]) -> object:
        if (trace := current_trace.get(None)) is None:
            return self._for_numpyro(program)
        trace.hypothesis = self._hypothesis
        return self._with_equalities(program)
