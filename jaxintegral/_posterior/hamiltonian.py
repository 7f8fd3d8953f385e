"""Hamiltonian Monte Carlo on many chains at once, and annealed importance sampling with it."""

from dataclasses import dataclass, replace

import numpy as np

from jaxintegral._posterior.density import Density
from jaxintegral._posterior.leapfrog import Chains, leapfrog
from jaxintegral._posterior.proposals import Mixture
from jaxintegral._posterior.rounding import log_ratios

_WANTED_ACCEPTANCE = 0.75
_PATH_LENGTH = 1.5  # in standard deviations
_MOST_LEAPS = 16
_WARM_UP_STAGES, _MOVES_PER_STAGE = 8, 10


@dataclass(frozen=True)
class Hamiltonian:
    """A transition whose metric is that of a component of the mixture, chosen by the point."""

    density: Density
    mixture: Mixture
    step: float

    @classmethod
    def untuned(cls, density: Density, mixture: Mixture) -> "Hamiltonian":
        return cls(density, mixture, 0.8 * mixture.width**-0.25)

    @property
    def leaps(self) -> int:
        return int(np.clip(np.ceil(_PATH_LENGTH / self.step), 2, _MOST_LEAPS))

    def move(
        self, points: np.ndarray, generator: np.random.Generator, power: float = 1.0
    ) -> tuple[np.ndarray, float]:
        """New points and the share accepted. It keeps mixture^(1 - power) * density^power."""
        count, chances = len(points), self.mixture.responsibilities(points)
        owners = np.sum(np.cumsum(chances, axis=0)[:-1] < generator.random(count), axis=0)
        # Steps of many sizes reach both the wide and the narrow parts of a posterior.
        steps = self.step * np.exp(generator.uniform(-1.0, 0.4, (count, 1)))
        momenta = generator.normal(size=points.shape)
        chains = Chains(points, momenta, steps, owners)
        ends = leapfrog(self.density, self.mixture, power, self.leaps, chains)
        before = ends.before - np.sum(momenta**2, axis=1) / 2
        before += np.log(chances[owners, range(count)])
        after = ends.after - np.sum(ends.momenta**2, axis=1) / 2
        after += np.log(self.mixture.responsibilities(ends.points)[owners, range(count)])
        accepted = after - before > -generator.standard_exponential(count)
        return np.where(accepted[:, None], ends.points, points), float(accepted.mean())

    def run(
        self, points: np.ndarray, moves: int, generator: np.random.Generator
    ) -> tuple[np.ndarray, "Hamiltonian"]:
        """The chains as (move, chain, coordinate), and the transition with its step tuned."""
        states, tuned = [], self
        for _ in range(moves):
            points, accepted = tuned.move(points, generator)
            states.append(points)
            growth = np.exp(1.5 * (accepted - _WANTED_ACCEPTANCE))
            tuned = replace(tuned, step=min(tuned.step * growth, 1.2))
        return np.stack(states), tuned

    def warmed_up(self, points: np.ndarray, generator: np.random.Generator) -> "Hamiltonian":
        """Run the chains in stages, and fit the mixture to them after each."""
        tuned = self
        for stage in range(_WARM_UP_STAGES):
            last = stage == _WARM_UP_STAGES - 1
            states, tuned = tuned.run(points, _MOVES_PER_STAGE * (1 + 3 * last), generator)
            pooled = states[_MOVES_PER_STAGE // 2 :].reshape(-1, points.shape[1])
            mixture = tuned.mixture.fitted(pooled, np.full(len(pooled), 1 / len(pooled)))
            points, tuned = states[-1].copy(), replace(tuned, mixture=mixture)
            # A chain that never moves sits where the steps are far too long, and would stay there.
            stuck = np.all(states[0] == states[-1], axis=1)
            if not stuck.all():
                points[stuck] = generator.choice(points[~stuck], stuck.sum())
        return tuned.run(points, _MOVES_PER_STAGE, generator)[1]


@dataclass(frozen=True)
class Annealed:
    """Points of the mixture, moved to the posterior through `stages` laws between the two."""

    transition: Hamiltonian
    stages: int

    @property
    def gradients_per_point(self) -> int:
        return self.stages * (self.transition.leaps + 2)

    def _pass(
        self, points: np.ndarray, generator: np.random.Generator, forward: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        density, mixture = self.transition.density, self.transition.mixture
        # Stages crowd at both ends, where one law's tails are not the other's.
        powers = np.sin(np.linspace(0.0, np.pi / 2, self.stages + 1)) ** 2
        powers, log_weights = powers if forward else powers[::-1], np.zeros(len(points))
        for stage, width in enumerate(np.abs(np.diff(powers))):
            if stage:
                points = self.transition.move(points, generator, powers[stage])[0]
            log_weights += width * log_ratios(density, points, mixture.log_density(points))
        return points, log_weights

    def draw(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return self._pass(self.transition.mixture.draw(count, generator), generator, True)

    def weigh(self, points: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return self._pass(points, generator, False)[1]
