"""Draws and densities of a crowded model, which come from its exact factor and not the chain."""

import numpy as np

from jaxintegral._draws.explorer import Explorer
from jaxintegral._evidence.estimators import Estimate
from jaxintegral._evidence.orders import exact_posterior_within
from jaxintegral._inputs.options import Options
from jaxintegral._nested.mixture import NormalInverseGamma
from jaxintegral._posterior.importance import Posterior
from jaxintegral._problem.problem import Listed, Problem


class CrowdedExplorer(Explorer):
    """Its prior is one step of the chain from the model that is nested in it."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        estimates: list[Estimate],
        listed: Listed,
        generator: np.random.Generator,
    ) -> None:
        super().__init__(problem, options, estimates, listed.slot, generator)
        assert problem.nesting is not None
        self._listed, self._nesting, self._order = listed, problem.nesting, listed.order

    def _mixture_of_priors(self, count: int) -> NormalInverseGamma:
        def of_root(slot: int) -> np.ndarray:
            members = self._problem.members
            drawn = self._chain.draw(count * (np.arange(len(members)) == slot), self._generator)
            return drawn["t"][:, : members[slot].model.size]

        with np.errstate(all="ignore"):
            return self._nesting.prior(self._slot, of_root, self._generator)

    def _unrestricted_prior(self, count: int) -> np.ndarray:
        return self._declared(self._mixture_of_priors(count).draw(count, self._generator))

    def _within(self) -> Posterior:
        return exact_posterior_within(self._problem, self._listed, self._options, self._generator)

    def posterior(self, count: int) -> np.ndarray:
        generator = self._generator
        if self._order:
            return self._declared(generator.permutation(self._within().resample(generator, count)))
        mixture = self._nesting.pairs[self._slot].posterior(generator)
        return self._declared(mixture.draw(count, generator))

    def log_density(self, x: np.ndarray, count: int, given_data: bool) -> np.ndarray:
        axes, pair = self._family.axes, self._nesting.pairs[self._slot]
        mixture = pair.posterior(self._generator) if given_data else self._mixture_of_priors(count)
        with np.errstate(all="ignore"):
            t = axes.working(x)
            logs = mixture.log_density(t) - axes.log_slopes(t).sum(axis=1)
        if self._order:
            logs -= self._within().log_marginal if given_data else self._log_prior_mass(count)
        return np.where(self._inside(x) & np.isfinite(t).all(axis=1), logs, -np.inf)
