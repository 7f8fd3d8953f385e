"""Every method by name, on the models of one comparison and a chosen base and reference."""

import dataclasses
import functools
from dataclasses import replace

import numpy as np

from jaxintegral._effects.reading import EffectsModel
from jaxintegral._errors import listed
from jaxintegral._inputs.options import Options, Program, Seed
from jaxintegral._problem.problem import build_problem
from jaxintegral._results.comparison import Comparison
from jaxintegral._rivals import base_priors, criteria, nesting, partial_factors
from jaxintegral._rivals.column import Column, Undefined
from jaxintegral._rivals.marginals import Marginals
from jaxintegral._rivals.subsets import Subsets, minimal_subsets

NAMES = (
    "integral",
    "fractional",
    "arithmetic_intrinsic",
    "median_intrinsic",
    "intrinsic_prior",
    "expected_posterior",
    "akaike",
    "bic",
)
_CLOSED_SAMPLES, _NUMERIC_SAMPLES = 2**15, 2**11


class Methods:
    """Has a method for each of `NAMES`, and does the work that they share only once."""

    def __init__(
        self,
        result: Comparison,
        roles: dict[str, str | Program | None],
        fraction: float | None,
        num_samples: int | None,
        seed: Seed | None,
    ) -> None:
        self._result, self._fraction, self._num_samples = result, fraction, num_samples
        self._generator = result._engine.generator("rivals", seed=seed)
        problem, engine = result._engine.problem, result._engine
        if any(listed.order for listed in problem.listed):
            whole = replace(engine.options, _orders_in_chain=True)
            problem = build_problem(engine.models, engine.data, whole, engine.generator("rivals"))
        programs = dict(result.models)
        names: dict[str, str] = {}
        if result.log_evidence.count() < 2:
            raise ValueError("Fewer than two models have an evidence. See `result.warnings`.")
        for role, given in roles.items():
            if callable(given):
                matching = [name for name, program in programs.items() if program is given]
                names[role] = matching[0] if matching else f"<{role}>"
                programs[names[role]] = given
            elif given is not None:
                if np.isnan(result.log_evidence.iloc[result._slot(given)]):
                    raise ValueError(f"Model {given!r} failed, so it cannot be the {role}.")
                names[role] = given
        if len(programs) > len(result.models):  # a new model may tell more rows apart
            result._engine.check_inputs_unchanged()
            options = Options(
                tol=result._engine.options.tol, sampler=result._engine.options.sampler
            )
            problem = build_problem(programs, result.data, options, self._generator)
        every = {m.model.name: Marginals(m, problem, self._generator) for m in problem.members}
        # A model whose posterior failed has no marginal for any method to use.
        self._models = [every[name] for name in result.log_evidence.dropna().index]
        self._given = {role: every.get(names[role]) if role in names else None for role in roles}
        self._contains = functools.cache(nesting.contains)
        self._all_proper = not any(model.design for model in self._models)

    def column(self, method: str) -> Column:
        every = self._models + [model for model in self._given.values() if model]
        latent = list(dict.fromkeys(m.name for m in every if isinstance(m.model, EffectsModel)))
        if latent and method in ("akaike", "bic"):
            raise Undefined(
                f"with latent effects, as in {listed(latent)}, neither the parameters nor the "
                "observations have one number"
            )
        if latent and method != "integral":
            raise Undefined(
                f"it needs rows that are independent given the parameters, and those of "
                f"{listed(latent)} share latent effects"
            )
        cut = list(dict.fromkeys(m.name for m in every if m.model.has_inequalities))
        if cut and method != "integral":
            raise Undefined(
                f"it is not computed under inequalities, such as those of {listed(cut)}"
            )
        return getattr(self, method)()

    def _count(self, models: list[Marginals], size: int) -> int:
        closed = all(model.is_closed(size) for model in models)
        # Many models share the work, down to a quarter each.
        most = _CLOSED_SAMPLES // (4 if len(self._models) > 64 else 1)
        return self._num_samples or (most if closed else _NUMERIC_SAMPLES)

    def _extreme(self, largest: bool) -> Marginals | None:
        """The model that contains all the others, or that is nested in them all."""
        sizes = [model.dimension for model in self._models]
        extreme = max(sizes) if largest else min(sizes)
        for model, size in zip(self._models, sizes, strict=True):
            pairs = ((model, other) if largest else (other, model) for other in self._models)
            if size == extreme and all(self._contains(*pair) for pair in pairs):
                return model
        return None

    @functools.cached_property
    def _reference(self) -> Marginals | None:
        return self._given["reference"] or self._extreme(largest=True)

    def _base(self) -> Marginals:
        if (base := self._given["base"] or self._extreme(largest=False)) is None:
            raise Undefined("no model is nested in all the others; pass base")
        return base

    def _with_reference(self) -> list[Marginals]:
        if self._reference is None or self._reference in self._models:
            return self._models
        return [*self._models, self._reference]

    @functools.cached_property
    def _subsets(self) -> Subsets:
        models = self._with_reference()
        count = self._count(models, max(model.size for model in models))
        return minimal_subsets(models, count, self._generator)

    def _intrinsic_factor(self, reference: Marginals, median: bool) -> Column:
        models, compared = self._with_reference(), slice(len(self._models))
        column = partial_factors.intrinsic_factor(
            models, self._subsets, models.index(reference), median
        )
        shared = None if column.shared is None else column.shared[:, compared]
        return dataclasses.replace(
            column, values=column.values[compared], errors=column.errors[compared], shared=shared
        )

    def integral(self) -> Column:
        result = self._result
        usable = result.log_evidence.notna()
        values, errors = result.log_evidence[usable].to_numpy(), result.mcse[usable].to_numpy()
        return Column(values, errors, "as in the comparison", list(result.warnings))

    def fractional(self) -> Column:
        return partial_factors.fractional(self._models, self._fraction)

    def arithmetic_intrinsic(self) -> Column:
        if self._all_proper:
            return partial_factors.ordinary(self._models)
        if (reference := self._reference) is None:
            raise Undefined("no model contains all the others; pass one that does as reference")
        if apart := [m.name for m in self._models if not self._contains(reference, m)]:
            raise Undefined(
                f"the reference {reference.name!r} does not contain {listed(apart)}, so the "
                "Bayes factors that are averaged need not have a finite mean"
            )
        return self._intrinsic_factor(reference, median=False)

    def median_intrinsic(self) -> Column:
        if self._all_proper:
            return partial_factors.ordinary(self._models)
        if self._reference is None and len(self._models) > 2:
            raise Undefined("it depends on the reference, and no model stands out; pass reference")
        return self._intrinsic_factor(self._reference or self._models[0], median=True)

    def intrinsic_prior(self) -> Column:
        if self._all_proper:
            return partial_factors.ordinary(self._models)
        base, reference = self._base(), self._reference
        return base_priors.intrinsic(self._models, base, reference, self._count, self._contains)

    def expected_posterior(self) -> Column:
        if self._all_proper:
            return partial_factors.ordinary(self._models)
        return base_priors.expected_posterior(self._models, self._base(), self._count)

    @functools.cached_property
    def _fits(self) -> list[criteria.Maximum]:
        return [criteria.maximise(model) for model in self._models]

    def akaike(self) -> Column:
        return criteria.weights(self._models, self._fits, 1.0)

    def bic(self) -> Column:
        partial_factors.check_rows(self._models)
        observations = self._models[0].observations.count
        return criteria.weights(self._models, self._fits, 0.5 * np.log(observations))

    def set_up_doubts(self) -> list[str]:
        """Doubts about the default marginals of the data, which all but the criteria use."""
        extra = [model for model in self._given.values() if model and model not in self._models]
        return [
            f"model {model.name!r}: {doubt}"
            for model in self._models + extra
            for doubt in (model.family.posterior.doubts if model.family.posterior else ())
        ]
