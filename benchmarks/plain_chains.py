"""The paper's chain and its equation 1 in vectorised NumPy: the baselines of `speed.py`.

Many chains run side by side, each with its own orderings. A node has a parameter in every lane
that stands on it, and simulates the next node's training sample there.
"""

import numpy as np
from scipy import special

LANES = 10_000


def _orderings(nodes, last, generator):
    order = generator.permuted(np.tile(np.arange(nodes, dtype=np.int8), (LANES, 1)), axis=1)
    clash = np.flatnonzero(order[:, 0] == last)
    other = generator.integers(1, nodes, clash.size)
    order[clash, 0], order[clash, other] = order[clash, other], order[clash, 0]
    return order.T.copy()


def run(problem, sweeps, seed=0):
    """Each model's log evidence and its error. The first sweep of every lane is burn-in."""
    generator, count = np.random.default_rng(seed), problem.models
    node = np.full(LANES, count, np.int8)
    state = problem.copy(node - count, generator)
    terms = [[] for _ in range(count)]
    for sweep in range(1 + -(-sweeps // LANES)):
        for following in _orderings(2 * count, node, generator):
            trained, copied = np.flatnonzero(following < count), np.flatnonzero(following >= count)
            source, target = node[trained] % count, following[trained]
            drawn = problem.step(source, state[:, trained], target, generator)
            state[:, trained], node = drawn, following
            state[:, copied] = problem.copy(following[copied] - count, generator)
            if sweep:
                fit = problem.log_likelihood(target, drawn)
                for model in range(count):
                    terms[model].append(fit[target == model])
    terms = np.array([np.concatenate(parts) for parts in terms])
    top = terms.max(axis=1, keepdims=True)
    weights = np.exp(terms - top)
    mean = weights.mean(axis=1)
    return top[:, 0] + np.log(mean), weights.std(axis=1) / mean / np.sqrt(terms.shape[1])


class _Boxes:
    """Copies that are uniform on a box, given as (model, coordinate, end)."""

    def copy(self, model, generator):
        low, high = self.boxes.T[:, :, model]
        return low + (high - low) * generator.random(low.shape)


class Signs(_Boxes):
    """Section 4. The state is the mean and the log scale."""

    models = 3

    def __init__(self, y, sets):
        self.n, self.mean, self.variance = y.size, y.mean(), y.var()
        self.boxes = np.array(
            [[own.get("mu", (0, 0)), np.log(own["sigma"])] for own in sets.values()]
        )

    def step(self, source, state, target, generator):
        z = state[0] + np.exp(state[1]) * generator.standard_normal((2, target.size))
        drawn, null, signed = (
            np.zeros_like(state),
            np.flatnonzero(target == 1),
            np.flatnonzero(target != 1),
        )
        drawn[1, null] = np.log(np.abs(z[0, null] / generator.standard_normal(null.size)))
        sign, (first, second) = target[signed] - 1.0, z[:, signed]
        centre, width = sign * (first + second) / 2, np.abs(first - second) / 2
        edge = np.arctan(-centre / width)
        cauchy = np.tan(edge + (np.pi / 2 - edge) * generator.random(signed.size))
        drawn[0, signed] = sign * (centre + width * cauchy)
        drawn[1, signed] = 0.5 * np.log(
            width**2 * (1 + cauchy**2) / generator.standard_exponential(signed.size)
        )
        return drawn

    def log_likelihood(self, model, state):
        squares = (self.variance + (self.mean - state[0]) ** 2) * np.exp(-2 * state[1])
        return -self.n * (state[1] + squares / 2 + 0.5 * np.log(2 * np.pi))


class Anova(_Boxes):
    """Section 5, with groups of one size. The state is each group's mean and the log scale."""

    models = 2

    def __init__(self, y, groups, sets):
        table = y.reshape(groups, -1)
        self.groups, self.n = groups, y.size
        self.means, self.within = table.mean(axis=1), table.var(axis=1).mean()
        means = [np.broadcast_to(np.transpose(own["mu"]), (groups, 2)) for own in sets.values()]
        self.boxes = np.array(
            [[*m, np.log(own["sigma"])] for m, own in zip(means, sets.values(), strict=True)]
        )

    def copy(self, model, generator):
        state = super().copy(model, generator)
        state[1:-1] = np.where(model == 0, state[0], state[1:-1])
        return state

    def step(self, source, state, target, generator):
        lanes, k, scale = np.arange(target.size), self.groups, np.exp(state[-1])
        z = state[:-1] + scale * generator.standard_normal((k, lanes.size))
        first, other = generator.integers(0, k, (2, lanes.size))
        second = np.where(target == 0, other, first)
        extra = state[second, lanes] + scale * generator.standard_normal(lanes.size)
        paired = z[first, lanes]
        scale = np.abs((paired - extra) / generator.standard_normal(lanes.size)) / np.sqrt(2)
        errors = scale * generator.standard_normal((k, lanes.size))
        shared = (paired + extra) / 2 + errors[first, lanes] / np.sqrt(2)
        means = np.where((target == 0) | (np.arange(k)[:, None] == first), shared, z + errors)
        return np.vstack([means, np.log(scale)])

    def log_likelihood(self, model, state):
        squares = self.within + np.mean((state[:-1] - self.means[:, None]) ** 2, axis=0)
        return -self.n * (
            state[-1] + squares * np.exp(-2 * state[-1]) / 2 + 0.5 * np.log(2 * np.pi)
        )


class Counts(_Boxes):
    """Section 6. The state is the Poisson rate of model 0, or the odds of the others."""

    def __init__(self, y, sets):
        self.models, self.n, self.total = len(sets), y.size, y.sum()
        sizes = np.arange(1, self.models)[:, None]
        choices = special.gammaln(y + sizes) - special.gammaln(sizes)
        self.constants = np.append(0, choices.sum(axis=1)) - special.gammaln(y + 1).sum()
        rate, *thetas = (np.array(next(iter(own.values()))) for own in sets.values())
        # The priors are flat in these coordinates.
        self.boxes = np.array([np.sqrt(rate), *np.arctanh(np.sqrt(1 - np.array(thetas)))])[:, None]

    def copy(self, model, generator):
        flat = super().copy(model, generator)
        return np.where(model == 0, flat, np.sinh(flat)) ** 2

    def step(self, source, state, target, generator):
        mixing = np.where(source == 0, 1.0, generator.standard_gamma(np.maximum(source, 1)))
        z = generator.poisson(np.minimum(state[0] * mixing, 1e18))
        divisor = np.where(target == 0, 1.0, generator.standard_gamma(np.maximum(target, 1)))
        return (generator.standard_gamma(z + 0.5) / divisor)[None]

    def log_likelihood(self, model, state):
        trials = self.total + self.n * model.astype(int)
        rest = np.where(model == 0, self.n * state[0], trials * np.log1p(state[0]))
        return self.constants[model] + self.total * np.log(state[0]) - rest
