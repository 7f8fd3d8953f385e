"""Draws and densities of the integral priors and posteriors of a finished comparison."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._chain.runner import Chain
from jaxintegral._draws.averaging import averaged_draws, chain_of_draws
from jaxintegral._errors import AccuracyWarning, warn
from jaxintegral._evidence.estimators import Estimate, zero_after_overflow
from jaxintegral._families.base import Kernel, Sample
from jaxintegral._families.restricted_kernel import ScoredKernel
from jaxintegral._inputs.options import Options
from jaxintegral._numerics import weights as weighting
from jaxintegral._numerics.batches import in_batches
from jaxintegral._numerics.slots import select, stack
from jaxintegral._problem.problem import Problem
from jaxintegral._staging.compiling import compiled

_DENSITY_SAMPLES, _DENSITY_POINTS = 4096, 32
_FEWEST_FOR_DENSITY = 50.0
_MOST_PRIOR_DRAWS = 2**21  # of which those are kept that obey some inequalities


@compiled(0)
def _log_density_sums(
    kernel: Kernel, stacked: object, keys: Array, z: Sample, log_marginals: Array, points: Array
) -> Array:
    """At each point, the log sums of the training posteriors' densities and of their squares."""
    density = functools.partial(kernel.estimate_training_density, select(stacked))

    def at(t: Array) -> Array:
        terms = jax.vmap(density, (0, None, 0))(keys, t, z) - log_marginals
        terms = jnp.where(terms < jnp.inf, terms, -jnp.inf)
        return jax.nn.logsumexp(jnp.stack([terms, 2.0 * terms]), axis=1)

    return jax.lax.map(at, points)


def warn_if_rough(name: str, log_densities: np.ndarray, effective: np.ndarray) -> None:
    """`effective` counts the training samples behind a model's density at each point."""
    # A point whose density is too small to see beside the others may be as rough as it likes.
    visible = log_densities >= log_densities.max() - np.log(100.0)
    rough = visible & (effective < _FEWEST_FOR_DENSITY)
    if rough.any():
        warn(
            f"The density of model {name!r} rests on as few as {effective[rough].min():.0f} "
            f"effective training samples at {rough.sum()} of the points. Raise num_draws.",
            AccuracyWarning,
        )


class Explorer:
    """Runs the chain again for one model. Every point is in declared coordinates, end to end."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        estimates: list[Estimate],
        slot: int,
        generator: np.random.Generator,
    ):
        self._estimates = estimates
        self.member, self._slot, self._generator = problem.members[slot], slot, generator
        self._problem, self._options, self._family = problem, options, self.member.family
        # The inequalities that the chain knows nothing of, and that so cut its draws.
        self._order = (
            self.member.model.hypothesis if type(self._family.kernel) is ScoredKernel else None
        )

    @functools.cached_property
    def _chain(self) -> Chain:
        return chain_of_draws(self._problem, self._options, self._estimates)

    def _draw(self, count: int) -> dict[str, np.ndarray]:
        return self._chain.draw(
            count * (np.arange(len(self._problem.members)) == self._slot), self._generator
        )

    def _declared(self, t: np.ndarray) -> np.ndarray:
        return self._family.axes.declared(t[:, : self.member.model.size])

    def _unrestricted_prior(self, count: int) -> np.ndarray:
        size = self.member.model.size
        return self._declared(self._draw(count)["t"]) if size else np.zeros((count, 0))

    def _log_prior_mass(self, count: int) -> float:
        return float(np.log(self._inside(self._unrestricted_prior(count)).mean()))

    def prior(self, count: int) -> np.ndarray:
        """Under inequalities, those draws from the prior without them that obey them."""
        if self._order is None:
            return self._unrestricted_prior(count)
        kept, drawn = np.zeros((0, self.member.model.size)), 0
        while len(kept) < count:
            wanted = min(int(1.2 * (count - len(kept)) * (drawn + 2) / (len(kept) + 1)), 2**16)
            if drawn > 2**16 and drawn * count > _MOST_PRIOR_DRAWS * len(kept):
                raise ValueError(
                    f"Only {len(kept):,} of {drawn:,} prior draws obey the inequalities, too few "
                    f"to give {count:,}. Ask for the prior of the model without them."
                )
            points = self._unrestricted_prior(wanted)
            kept, drawn = np.vstack([kept, points[self._order.holds(points)]]), drawn + wanted
        return kept[:count]

    def trajectory(self, count: int) -> np.ndarray:
        """Prior draws from successive sweeps of one chain, which depend on each other."""
        if self._chain.depth >= 0:
            raise ValueError("A chain of constrained training samples is not run sweep by sweep.")
        return self._declared(self._chain.trajectory(self._slot, count, self._generator)["t"])

    def posterior(self, count: int) -> np.ndarray:
        generator, posterior = self._generator, self._family.posterior
        if self.member.design is None:
            assert posterior is not None
            return self._declared(generator.permutation(posterior.resample(generator, count)))
        settings = self._problem, self._options, self._estimates
        alone = np.where(np.arange(len(self._estimates)) == self._slot, 0.0, -np.inf)
        return averaged_draws(*settings, count, generator, alone)[self._slot]

    def named(self, points: np.ndarray, given_data: bool) -> dict[str, np.ndarray]:
        """Draws of the prior or the posterior, by site."""
        return self._family.named(points, given_data, self._generator)

    def _mixture(
        self, t: np.ndarray, z: Sample, log_marginals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log of the mean training posterior density at each point, and its effective size."""
        count, family = len(z.y), self._family
        padding = (0, -count % _DENSITY_SAMPLES)
        padded = [np.pad(part, (padding, (0, 0)), mode="edge") for part in z]
        padded.append(np.pad(log_marginals, padding, constant_values=np.inf))
        stacked = jax.device_put(stack([family.constants]))
        sums = np.full((len(t), 2), -np.inf)
        for start in range(0, count, _DENSITY_SAMPLES):
            y, rows, marginals = (part[start : start + _DENSITY_SAMPLES] for part in padded)
            keys = np.random.default_rng(start).integers(2**64, size=len(y), dtype=np.uint64)
            at = functools.partial(
                _log_density_sums, family.kernel, stacked, keys, Sample(y, rows), marginals
            )
            sums = np.logaddexp(sums, in_batches(at, t, _DENSITY_POINTS))
        return sums[:, 0] - np.log(count), np.nan_to_num(np.exp(2.0 * sums[:, 0] - sums[:, 1]))

    def _inside(self, x: np.ndarray) -> np.ndarray:
        model = self.member.model
        inside = np.all((model.low <= x) & (x <= model.high), axis=1)
        for site in model.sites:
            if site.joint_support is not None:
                obeyed = np.asarray(site.joint_support(x[:, site.span].reshape(-1, *site.shape)))
                inside &= obeyed.reshape(len(x), -1).all(axis=1)
        order = self._order or model.hypothesis
        return inside if order is None else inside & order.holds(x)

    def log_density(self, x: np.ndarray, count: int, given_data: bool) -> np.ndarray:
        """The training posteriors' densities, averaged over `count` training samples."""
        family, t = self._family, self._family.axes.working(x)
        inside = self._inside(x) & np.isfinite(t).all(axis=1)
        with np.errstate(invalid="ignore"):
            if self.member.design is None:
                assert family.posterior is not None
                logs, effective = family.log_prior(t), np.full(len(t), np.inf)
                log_evidence = family.posterior.log_marginal
            else:
                drawn, size = self._draw(count), family.kernel.size
                z = Sample(drawn["y"][:, :size], drawn["rows"][:, :size])
                logs, effective = self._mixture(t, z, drawn["log_marginal"])
                if given_data:
                    summary = weighting.summarise(zero_after_overflow(drawn["weight"]))
                    log_evidence, effective = summary.log_mean, np.minimum(effective, summary.ess)
            if given_data:
                logs = logs + family.log_likelihood(t) - log_evidence
            elif self._order:
                logs = logs - self._log_prior_mass(count)
            logs = np.where(inside, logs - family.axes.log_slopes(t).sum(axis=1), -np.inf)
        warn_if_rough(self.member.model.name, logs, np.where(inside, effective, np.inf))
        return logs
