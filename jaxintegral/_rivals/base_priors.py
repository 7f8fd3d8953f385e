"""Priors that are trained on imaginary samples from one base model.

The prior of model i is the integral of its training posterior against m0(z), the base's default
marginal. Its evidence is then mi(x) times the mean of m0(z) / mi(z) over model i's own posterior
predictive.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxintegral._errors import counted, listed
from jaxintegral._evidence.estimators import Estimate, mean_of_weights
from jaxintegral._families.base import Sample
from jaxintegral._numerics.weights import HEAVY_TAIL
from jaxintegral._rivals import nesting, shrinking
from jaxintegral._rivals.column import Column, Undefined
from jaxintegral._rivals.marginals import Marginals

_MOST_FAILURES, _MOST_ROUNDS = 0.005, 8
Rows = Callable[[], np.ndarray]  # draws the rows of one round of samples
Count = Callable[[list[Marginals], int], int]  # the samples to draw for some models and a size


class _Tally:
    """The evidences so far, and the doubts about them."""

    def __init__(self, models: list[Marginals]) -> None:
        self._models, self.doubts = models, list[str]()
        self.values, errors = np.array([model.whole for model in models]).T
        self._variances = errors**2

    def train(self, slot: int, rows: Rows, base: Marginals, whole: Marginals) -> Estimate:
        """Multiply a model's evidence by its predictive mean of m_base / m_whole."""
        model = self._models[slot]
        return self._add(
            slot, lambda: shrinking.propose(model, base, rows(), model.generator), base, whole, 1.0
        )

    def normalise(self, slot: int, rows: Rows, base: Marginals, whole: Marginals) -> None:
        """Divide it by the mass that the prior of `whole` has on the model's range."""
        self._add(slot, lambda: (base.predict(rows())[1], 0.0), self._models[slot], whole, -1.0)

    def _add(
        self,
        slot: int,
        propose: Callable[[], tuple[Sample, np.ndarray | float]],
        above: Marginals,
        below: Marginals,
        sign: float,
    ) -> Estimate:
        parts, failed, name = [], [], self._models[slot].name
        for _ in range(_MOST_ROUNDS):
            z, log_weights = propose()
            (upper, upper_error), (lower, lower_error) = above.of(z), below.of(z)
            with np.errstate(invalid="ignore"):
                parts.append(np.where(np.isfinite(lower), log_weights + upper - lower, np.nan))
            failed.append(np.mean(np.isnan(upper) | np.isnan(lower)))
            estimate = mean_of_weights(np.concatenate(parts))
            estimate = replace(estimate, overflow=float(np.mean(failed)))
            if estimate.supported or estimate.overflow > _MOST_FAILURES:
                break
        if estimate.overflow > _MOST_FAILURES:
            self.doubts.append(
                f"{estimate.overflow:.1%} of the training samples of {name!r} could not be "
                "integrated"
            )
        elif not estimate.supported:
            self.doubts.append(
                f"a few training samples dominate for {name!r} (effective size "
                f"{estimate.ess:.0f}); raise num_samples"
            )
        self.values[slot] += sign * estimate.log_evidence
        # Noise in a denominator biases the mean by its variance, which is counted as an error.
        bias = np.mean(np.nan_to_num(lower_error) ** 2)
        self._variances[slot] += estimate.error**2 + bias**2
        if np.quantile(np.nan_to_num(np.hypot(upper_error, lower_error)), 0.9) > 0.2:
            self.doubts.append(f"the training posteriors of {name!r} are hard to integrate")
        return estimate

    def column(self, note: str) -> Column:
        return Column(self.values, np.sqrt(self._variances), note, self.doubts)


def _check_base(models: list[Marginals], base: Marginals) -> list[int]:
    """The places of the models whose priors are trained."""
    trained = [k for k, model in enumerate(models) if model is not base and model.design]
    proper = [model.name for model in models if not model.design]
    if base.design and proper:
        raise Undefined(
            f"the base {base.name!r} is improper, and its arbitrary constant does not cancel "
            f"against the proper {listed(proper)}"
        )

    def same_support(model: Marginals) -> bool:
        first, other = model.model, base.model
        return bool(np.all(first.floor == other.floor) and np.all(first.ceiling == other.ceiling))

    if other := [models[k].name for k in trained if not same_support(models[k])]:
        raise Undefined(f"the base {base.name!r} and {listed(other)} allow different responses")
    return trained


def intrinsic(
    models: list[Marginals],
    base: Marginals,
    reference: Marginals | None,
    count: Count,
    contains: Callable[[Marginals, Marginals], bool],
) -> Column:
    """Each model against the base, on its own minimal samples.

    A model that is the reference on a narrower range gets the reference's prior, cut to that range
    and divided by its mass there.
    """
    trained, tally = _check_base(models, base), _Tally(models)
    wholes = {
        k: reference if reference and nesting.is_cut_of(reference, models[k]) else models[k]
        for k in trained
    }
    cut = [models[k].name for k in trained if wholes[k] is not models[k]]
    if apart := [m.name for m in dict.fromkeys(wholes.values()) if not contains(m, base)]:
        raise Undefined(f"the base {base.name!r} is not nested in {listed(apart)}")
    for slot, whole in wholes.items():
        model = models[slot]
        larger = max(whole, base, key=lambda marginals: marginals.size)
        rows = functools.partial(larger.draw_rows, count([model, whole, base], larger.size))
        tally.train(slot, rows, base, whole)
        if whole is not model:
            tally.normalise(slot, rows, base, whole)
    note = f"base {base.name!r}"
    if cut and reference is not None:
        note += f"; the prior of {reference.name!r} is cut to the range of each of {listed(cut)}"
    return tally.column(note)


def expected_posterior(models: list[Marginals], base: Marginals, count: Count) -> Column:
    """Every model trained on the same law of samples, those of the largest design."""
    trained, tally = _check_base(models, base), _Tally(models)
    free = base.model.improper.sum()
    if smaller := [models[k].name for k in trained if models[k].model.improper.sum() < free]:
        raise Undefined(
            f"the base {base.name!r} has more improper parameters than {listed(smaller)}, whose "
            "evidence would be infinite"
        )
    largest = max([base, *(models[k] for k in trained)], key=lambda model: model.size)
    for slot in trained:
        model = models[slot]
        rows = functools.partial(largest.draw_rows, count([model, base], largest.size))
        trial = largest.draw_rows(1024)
        # Rounding may make an odd sample look singular; such samples count as failures below.
        if np.mean(model.identifies(trial) & base.identifies(trial)) < 1.0 - _MOST_FAILURES:
            raise Undefined(
                f"the training samples of {largest.name!r}, the largest, do not identify both "
                f"{model.name!r} and the base"
            )
        estimate = tally.train(slot, rows, base, model)
        # A base that is improper and not nested may give the prior an infinite mass near the data.
        heavy = estimate.supported and estimate.pareto_k > HEAVY_TAIL
        if heavy and base.design and not nesting.contains(model, base):
            tally.doubts.append(
                f"the evidence of {model.name!r} may be infinite (Pareto k {estimate.pareto_k:.2f})"
            )
    return tally.column(f"base {base.name!r}; samples of {counted(largest.size, 'row')}")
