"""What stands behind a result for further draws: the programs, the data and the chain."""

import sys
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import jax
import numpy as np

from jaxintegral._draws.explorer import Explorer
from jaxintegral._errors import DataError, listed
from jaxintegral._evidence.rounds import Outcome
from jaxintegral._evidence.tables import OneTable
from jaxintegral._inputs.options import Options, Program
from jaxintegral._problem.problem import Problem, fingerprint, read_probes

Kind = Literal["prior", "posterior"]
Draws = dict[str, np.ndarray]  # by site, with one draw in each row


@dataclass(frozen=True)
class SiteLayout:
    """What plots and labelled arrays must know of a site that draws hold."""

    shape: tuple[int, ...]
    support: tuple[np.ndarray, np.ndarray] | None = None  # of each element, for a sampled site
    labels: list[str] | None = None  # what the last axis stands for


def unknown_model(name: Any, names: list[str]) -> KeyError:
    return KeyError(f"There is no model {name!r}. The models are {listed(names, 20)}.")


class Engine:
    """Runs the chain of a finished comparison again.

    A route that does not list its models passes a mapping that builds them on demand and no
    problem, and overrides `locate`, or `sites` and `draws`.
    """

    most_draws = sys.maxsize  # that `draws` can return

    def __init__(
        self,
        models: Mapping[str, Program],
        data: Any,
        options: Options,
        problem: Problem | None = None,
        outcome: Outcome | None = None,
    ) -> None:
        self.models, self.data, self.options = models, data, options
        self._problem, self._outcome = problem, outcome

    @property
    def problem(self) -> Problem:
        """Every model at once, as rival methods and repeated comparisons need them."""
        assert self._problem is not None
        return self._problem

    @property
    def outcome(self) -> Outcome:
        """The estimates of the chain on `problem`, and the goal that it met."""
        assert self._outcome is not None
        return self._outcome

    def locate(self, name: str) -> tuple[Problem, int]:
        """A problem whose chain gives this model its integral prior, and its place there."""
        if name not in self.models:
            raise unknown_model(name, list(self.models))
        return self.problem, list(self.models).index(name)

    def generator(self, purpose: str, slot: int = 0, seed: Any = None) -> np.random.Generator:
        """A stream of its own for each use, from the comparison's seed unless one is given."""
        entropy = (self.options if seed is None else Options(seed=seed)).entropy()
        return np.random.default_rng([*entropy, zlib.crc32(purpose.encode()), slot])

    def explorer(self, name: str, purpose: str, seed: Any = None) -> Explorer:
        problem, slot = self.locate(name)
        return Explorer(problem, self.options, slot, self.generator(purpose, slot, seed))

    def sites(self, name: str) -> dict[str, SiteLayout]:
        """The sites that `draws` returns."""
        problem, slot = self.locate(name)
        model = problem.members[slot].model
        sampled = {
            site.name: SiteLayout(site.shape, (model.low[site.span], model.high[site.span]))
            for site in model.sites
        }
        return sampled | {site: SiteLayout(s) for site, s in model.deterministic_shapes.items()}

    def draws(self, kind: Kind, name: str, count: int, seed: Any = None) -> Draws:
        with jax.enable_x64(True):
            explorer, table = self.explorer(name, kind, seed), OneTable.of(self.locate(name)[0])
            if kind == "posterior" and table is not None and explorer.member.design:
                points = table.posterior(count, self.generator(kind, table.slot, seed))
                return explorer.member.model.named(points)
            return explorer.named(count, given_data=kind == "posterior")

    def check_inputs_unchanged(self) -> None:
        """Before the programs are read again: a notebook may have edited what they read."""
        with jax.enable_x64(True):
            models = [probe.model for probe in read_probes(self.models, self.data)[0]]
        if fingerprint(models) != self.problem.fingerprint:
            raise DataError(
                "The data, or a value that a model reads, have changed since this comparison was "
                "made. Run it again, so that the new results belong to the same problem."
            )
