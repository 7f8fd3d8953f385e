"""The posterior of any density and its constant, by the cheapest sampler that passes its checks.

In order: a comb along a coordinate that has very many modes; a mixture at the modes; for a
hierarchical model, a Laplace approximation of the effects inside a mixture for the rest; and
annealing from a mixture that Markov chains have fitted.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxintegral._posterior.density import Density
from jaxintegral._posterior.hamiltonian import Annealed, Hamiltonian
from jaxintegral._posterior.importance import Direct, Draws, Posterior, Sampler, Weighted
from jaxintegral._posterior.latent import nested_sampler
from jaxintegral._posterior.modes import NEGLIGIBLE, ModeSearch
from jaxintegral._posterior.proposals import Mixture, Student, efficiency, flattened
from jaxintegral._posterior.scanning import Comb, Scan
from jaxintegral._posterior.second_estimate import second_estimate

_EFFICIENT, _USABLE = 0.25, 0.05  # shares of effective points in a pilot
_NESTED_STARTS, _COMBED_MODES = 4, 16
_REFINEMENTS, _MOST_REFINING_POINTS = 3, 2**14
_POPULATION = 256
_MOST_STAGES = 512
_GRADIENTS_PER_POINT = 128  # the budget of annealing, for each point that was asked for
_MOST_NUMBERS_READ = 2**32


@dataclass(frozen=True)
class _Plan:
    """A sampler, with the points to draw at first and at most."""

    method: str
    sampler: Sampler
    first: int
    most: int
    transition: Hamiltonian | None = None  # one that suits the posterior, if it is known
    needs_every_mode: bool = True  # False if it reaches modes that it was not told of


class _Integration:
    def __init__(
        self, density: Density, search: ModeSearch, count: int, generator: np.random.Generator
    ) -> None:
        self.density, self.search, self.count, self.generator = density, search, count, generator
        self.population: np.ndarray | None = None  # the best stand-in for the posterior so far

    def _fitted(self, points: np.ndarray) -> Mixture:
        """A mixture for equally weighted points, with a component at each mode if several."""
        if len(self.search.rivals) > 1 and not self.search.runaways:
            mixture = self.search.mixture()
        elif self.search.modes and not self.search.runaways:
            mixture = Mixture.single(self.search.modes[0].law)
        else:
            spreads = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 1.0)
            mixture = Mixture.single(Student(points.mean(axis=0), np.diag(spreads)))
            if len(self.search.rivals) > 1:
                laws = [*mixture.components, *self.search.mixture().components]
                mixture = Mixture.of(laws, np.ones(len(laws)))
        return mixture.fitted(points, np.full(len(points), 1 / len(points)))

    def _annealing(self, starts: np.ndarray) -> _Plan:
        generator, population = self.generator, self.population
        if population is None:
            population = generator.choice(starts, _POPULATION)
            mixture = Mixture.single(Student(starts[0], 0.1 * np.eye(starts.shape[1])))
        else:
            mixture = self._fitted(population)
            population = generator.choice(population, _POPULATION)
        transition = Hamiltonian.untuned(self.density, mixture).warmed_up(population, generator)
        cost = self.density.cost + len(mixture.components) * (256 + mixture.width**2 // 8)
        budget = min(_GRADIENTS_PER_POINT * self.count, _MOST_NUMBERS_READ // cost)
        sampler = Annealed(transition, 8)
        while sampler.stages < _MOST_STAGES and 1024 * sampler.gradients_per_point < budget:
            if efficiency(sampler.draw(_POPULATION, generator)[1]) > 0.5:
                break
            sampler = Annealed(transition, 2 * sampler.stages)
        return _Plan(
            "annealed importance sampling",
            sampler,
            1024,
            budget // sampler.gradients_per_point,
            transition,
        )

    def _remember(self, sampler: Sampler) -> None:
        points, log_weights = sampler.draw(4 * _POPULATION, self.generator)
        if np.isfinite(log_weights).any():
            self.population = self.generator.choice(points, len(points), p=flattened(log_weights))

    def _combing(self, scans: list[Scan]) -> _Plan | None:
        """If one coordinate holds all the modes, a sampler along it."""
        if len(scans) != 1 or not scans[0].resolved:
            return None
        modes = self.search.mixture(_COMBED_MODES)
        sampler = Weighted(self.density, Comb(scans[0], modes))
        transition = Hamiltonian.untuned(self.density, modes)
        method = "importance sampling along a scan of its modes"
        return _Plan(
            method, sampler, self.count, 8 * self.count, transition, needs_every_mode=False
        )

    def plans(self, starts: np.ndarray, latent: np.ndarray, scans: list[Scan]) -> Iterator[_Plan]:
        """Samplers from the cheapest to the most general. Each is built only if it is needed."""
        count, generator, search = self.count, self.generator, self.search
        if combing := self._combing(scans):
            yield combing
        direct, reached = None, 0.0
        if search.modes:
            direct = self._reaching(Direct(self.density, search.mixture()))
            direct, reached = direct.adapted(generator)
        # Searches that ran away have seen a funnel, whose neck a pilot can miss without a sign.
        funnel = latent.any() and len(search.runaways) > 0 and len(search.rivals) < 2
        easy = reached > _EFFICIENT and not funnel
        if direct and easy:
            yield self._direct(direct)
        known = [mode.law.centre for mode in search.modes[:1]]
        chosen = np.array([*known, *starts])[:_NESTED_STARTS]
        nested = nested_sampler(self.density, latent, chosen, generator)
        if nested and nested[1] > _USABLE:
            method = "importance sampling around a Laplace approximation of its effects"
            plan = _Plan(method, nested[0], max(count // 8, 2048), 2 * count, None, False)
            yield plan
            if (seen := self.population) is not None:  # the chains of its check have been further
                yield replace(plan, sampler=nested[0].extended(seen, generator), most=4 * count)
        if direct and reached > _USABLE / 2:
            for _ in range(_REFINEMENTS):
                if (seen := self.population) is not None:
                    even = np.full(len(seen), 1 / len(seen))
                    direct = direct.extended(seen, even, direct.weigh(seen, generator))
                direct = direct.refined(min(count, _MOST_REFINING_POINTS), generator)
                yield self._direct(direct)
        best = nested[0] if nested and nested[1] >= reached else direct
        if self.population is None and best:
            self._remember(best)
        yield self._annealing(starts)

    def _reaching(self, direct: Direct) -> Direct:
        log_mass = np.logaddexp.reduce([mode.log_mass for mode in self.search.modes])
        return direct.reaching([mark.law for mark in self.search.landmarks()], log_mass)

    def _direct(self, direct: Direct) -> _Plan:
        direct = self._reaching(direct)
        transition = Hamiltonian.untuned(self.density, direct.mixture)
        return _Plan("importance sampling", direct, self.count, 8 * self.count, transition)

    def _misses_a_mode(self, sampler: Sampler, draws: Draws, log_marginal: float) -> bool:
        """Whether some mode that matters has a weight far above any that was drawn."""
        centres = [
            m.law.centre for m in self.search.modes if m.log_mass > log_marginal - NEGLIGIBLE
        ]
        if not centres:
            return False
        if isinstance(sampler, Annealed):  # a mode is no draw, so it cannot be annealed back
            return self.search.modes[0].log_mass > log_marginal + NEGLIGIBLE
        log_weights = sampler.weigh(np.array(centres), self.generator)
        return bool(log_weights.max() > draws.log_weights.max() + 3.0)

    def attempt(self, plan: _Plan) -> Posterior:
        """Draw until the error is as small as `count` stands for; then check the result."""
        generator, wanted = self.generator, self.count**-0.5
        draws = Draws.of(plan.sampler, plan.first, generator)
        posterior = draws.posterior()
        while posterior.error > wanted and not posterior.doubts and len(draws.points) < plan.most:
            needed = min(1.1 * len(draws.points) * (posterior.error / wanted) ** 2, plan.most)
            while len(draws.points) < needed:
                draws = draws.joined(Draws.of(plan.sampler, plan.first, generator))
            posterior = draws.posterior()
        posterior.method = plan.method
        if np.isnan(posterior.log_marginal):
            return posterior

        sample = posterior.resample(generator, 4 * _POPULATION)
        transition = plan.transition or Hamiltonian.untuned(self.density, self._fitted(sample))
        chains = int(np.clip(self.count // 64, 32, 128))
        # Either the weights are uneven, or it took more than one law for each mode to even them.
        thorough = posterior.ess < 0.4 * len(draws.points)
        thorough |= len(transition.mixture.components) > max(len(self.search.rivals), 1)
        second = second_estimate(
            plan.sampler, draws, posterior, transition, chains, thorough, generator
        )
        posterior.doubts += second.doubts
        posterior.checks["r_hat"], posterior.bridge = second.r_hat, second.bridge
        if self._misses_a_mode(plan.sampler, draws, posterior.log_marginal):
            posterior.doubts.append(
                "its posterior has several separate modes, and some were missed"
            )
        self.population = np.concatenate([sample, second.draws])
        return posterior


def _about_missed_modes(search: ModeSearch, scans: list[Scan]) -> str:
    remedy = (
        "if labels can be switched, order the components, as `dist.TransformedDistribution(prior, "
        "dist.transforms.OrderedTransform())` does. That prior is of the first value and of the "
        "logarithms of the gaps, so keep those narrow"
    )
    if scans:
        remedy = "narrow the priors of its frequencies or periods"
    return (
        f"its posterior has at least {len(search.modes)} separate modes, and the search for them "
        f"was still finding more; {remedy}"
    )


def _are_in_a_funnel(search: ModeSearch, latent: np.ndarray, posterior: Posterior) -> bool:
    """Searches come to rest anywhere in its neck. Those are no modes, and hold none of the mass."""
    if posterior.doubts or not (latent.any() and search.runaways and search.modes):
        return False
    log_mass = np.logaddexp.reduce([mode.log_mass for mode in search.modes])
    return bool(posterior.log_marginal > log_mass + NEGLIGIBLE)


def integrate(
    density: Density,
    search: ModeSearch,
    starts: np.ndarray,
    latent: np.ndarray,
    scans: list[Scan],
    count: int,
    generator: np.random.Generator,
) -> Posterior:
    """Weighted points and the constant, with an error of about `count` to the power -1/2 or less.

    `starts` are points of positive density, and `latent` marks coordinates that may be effects.
    """
    integration, tried = _Integration(density, search, count, generator), []
    complete = search.complete and all(scan.resolved for scan in scans)
    for plan in integration.plans(starts, latent, scans):
        tried.append(posterior := integration.attempt(plan))
        if plan.needs_every_mode and not (complete or _are_in_a_funnel(search, latent, posterior)):
            posterior.doubts.append(_about_missed_modes(search, scans))
            break  # no later sampler makes up for modes that were not found
        if not posterior.doubts and posterior.error < 1.4 * count**-0.5:
            break
    # Weights that miss some mass fall short, so only a higher estimate speaks against another.
    for own, other in itertools.permutations(tried, 2):
        if other.log_marginal - own.log_marginal > 5.0 * np.hypot(other.error, own.error):
            own.doubts.append(
                f"two estimates of its integral over the data disagree: {own.log_marginal:.2f} "
                f"and {other.log_marginal:.2f}"
            )
    best = min(tried, key=lambda p: (np.isnan(p.error), bool(p.doubts), p.error))
    near_fence = np.any((best.points < density.low + 3) | (best.points > density.high - 3), axis=1)
    if best.weights[near_fence].sum() > 0.001:
        best.doubts.append(
            "its posterior given the data reaches values so extreme that the program's arithmetic "
            "fails there; give its concentrations or shapes a prior with a lighter tail"
        )
    return best
