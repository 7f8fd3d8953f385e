"""What the results of all formula analyses add: estimates in the user's units, and predictions."""

import functools
import itertools
from collections.abc import Callable, Collection, Mapping
from typing import Any

import pandas as pd

from jaxintegral._analyses.coding import Coding, ModelDraws
from jaxintegral._analyses.estimates import (
    CellDraws,
    cell_draws,
    differences_table,
    least_squares_cells,
    means_table,
    noise_of,
)
from jaxintegral._analyses.families import FAMILIES
from jaxintegral._analyses.formulas import Subset, Term, term_name
from jaxintegral._analyses.marginal import cells_of, factors_in, factors_of
from jaxintegral._analyses.prediction import predictions
from jaxintegral._draws.summaries import ALL_MODELS, DEFAULT_PRIOR, ERRORS, summarise
from jaxintegral._inputs.checks import check_choice, check_count, check_flag, is_share, require
from jaxintegral._inputs.options import Seed
from jaxintegral._results.comparison import Comparison
from jaxintegral._results.engine import Draws
from jaxintegral._results.snapshot import call_text

_SUMMARY_DRAWS = 4000
_MOST_CELLS_KEPT, _MOST_TERMS_KEPT = 24, 32  # of which a saved result holds the estimates


def _in_users_units(part: ModelDraws) -> pd.DataFrame:
    coding = part.coding
    to_user = coding.to_reported[:, coding.used(part.subset)]
    draws, names = coding.coefficients(part.subset, part.draws) @ to_user.T, coding.to_user.index
    if draws.ndim > 2:  # a logit for each category against the first
        labels = coding.variables.response.categories[1:]
        names = pd.Index([f"{label}: {k}" for label in labels for k in names], name=names.name)
    return pd.DataFrame(draws.reshape(len(draws), -1), columns=names)


def _check_request(model: str | None, averaged: bool, level: float) -> None:
    require(is_share(level), "level", "between 0 and 1", level)
    check_flag("averaged", averaged)
    require(model is None or not averaged, "model", "left out beside averaged=True", model)


class Regressions(Comparison):
    """A `Comparison` whose models come from formulas, and so can code new rows."""

    _unrestricted: Coding | None = None  # of a test, whose estimates are under its default prior

    def _model(self, name: str) -> tuple[Coding, Subset]:
        raise NotImplementedError

    @property
    def _all_codings(self) -> list[Coding]:
        return [self._model(self._table.index[0])[0]]

    def _holding(self, term: Collection[str]) -> list[str]:
        """The listed models that have the term of these predictors."""
        models = {name: self._model(name) for name in self.log_evidence.dropna().index}
        terms = {name: [c.formula.terms[k] for k in subset] for name, (c, subset) in models.items()}
        return [name for name, own in terms.items() if set(term) in map(set, own)]

    def _draw_average(self, count: int, seed: Seed | None, term: Term = ()) -> list[ModelDraws]:
        """Over the models that hold a term, or over all."""
        by_model = self._engine.averaged(count, seed, self._holding(term) if term else None).items()
        return [ModelDraws(*self._model(name), draws, self.mcse[name]) for name, draws in by_model]

    def _averaged(self, count: int, seed: Seed | None, term: Term = ()) -> list[ModelDraws]:
        """The last set under the result's own seed is kept, since estimates come in series."""
        if seed is not None:
            return self._draw_average(count, seed, term)
        if vars(self).get("_last_request") != (count, term):
            self._last_average = self._draw_average(count, None, term)
            self._last_request = count, term
        return self._last_average

    def _coefficients(self, count: int, seed: Seed | None) -> pd.DataFrame:
        codings = self._all_codings
        if len(links := {FAMILIES[coding.family].link for coding in codings}) > 1:
            raise ValueError(
                f"The models have the links {sorted(links)}, whose coefficients have no average. "
                "Use `means` and `differences`, or `posterior` for one model."
            )
        draws = pd.concat(map(_in_users_units, self._averaged(count, seed)))
        if len(codings) > 1 and not codings[0].variables.response.categories:
            every = (name for coding in codings for name in coding.to_user.index)
            draws = draws.reindex(columns=pd.Index(dict.fromkeys(every), name="coefficient"))
        return draws.fillna(0.0)

    def coefficient_draws(self, num_draws: int = 4000, *, seed: Seed | None = None) -> pd.DataFrame:
        """Model-averaged posterior draws of the coefficients, one draw a row.

        They are in the units of the frame, and the intercept is where the covariates are zero. In
        an interaction a covariate counts from its mean, so a main effect means the same with the
        interaction and without it. A factor has one effect for each level, and a coefficient is 0
        in a model that lacks it. For levels, see `differences`.
        """
        draws = self._coefficients(check_count("num_draws", num_draws), seed)
        order = self._engine.generator("order", seed=seed).permutation(len(draws))
        return draws.iloc[order].reset_index(drop=True)

    @functools.cached_property
    def coefficients(self) -> pd.DataFrame:
        """A summary of `coefficient_draws`, with Monte Carlo errors; computed on first use."""
        draws = self._coefficients(_SUMMARY_DRAWS, None)
        rows = summarise(draws.to_numpy(), noise_of(self._averaged(_SUMMARY_DRAWS, None)), 0.95)
        table = pd.DataFrame(rows, draws.columns, ["mean", "2.5%", "97.5%", *ERRORS])
        table.columns.name = ALL_MODELS
        table.insert(1, "sd", draws.std())
        return table

    @functools.cached_property
    def _default_draws(self) -> ModelDraws:
        coding = self._unrestricted
        assert coding is not None
        program = coding.program(coding.every_term)
        draws = self._engine.default_posterior(program, coding.data, 2 * _SUMMARY_DRAWS)
        return ModelDraws(coding, coding.every_term, draws)

    def _cells(
        self, term: str, model: str | None, averaged: bool, draws: Draws | None = None
    ) -> CellDraws:
        """`draws` are those of the model, where they are at hand."""
        names, coding = factors_in(self._all_codings[0].variables, term), self._unrestricted
        if model is not None:
            name = self._named(model)
            parts = [ModelDraws(*self._model(name), draws or self.posterior(name))]
            source = f"integral posterior of {name!r}"
        elif averaged or not (coding or self._holding(names)):
            parts, source = self._averaged(_SUMMARY_DRAWS, None), ALL_MODELS
        elif coding is None:
            parts = self._averaged(_SUMMARY_DRAWS, None, tuple(names))
            source = "average over the models with the term"
        elif coding.family == "normal" and not coding.effects:
            return least_squares_cells(coding, term)._replace(source=DEFAULT_PRIOR)
        else:
            parts, source = [self._default_draws], DEFAULT_PRIOR
        return cell_draws(parts, term)._replace(source=source)

    def means(
        self, term: str, *, model: str | None = None, averaged: bool = False, level: float = 0.95
    ) -> pd.DataFrame:
        """The marginal mean of each level of a factor, or of each cell of an interaction.

        It is on the scale of the response, for one trial or one unit of exposure. The levels of
        other factors count equally, covariates stand at their means, and any subject is a new one.

        After `anova`, `post_hoc` and `hypotheses` they are by default those of the whole formula
        under its default prior, as least squares has them. Elsewhere they are averaged over the
        models that hold the term. The name of the frame's columns says which.
        Args:
            term: Such as "a" or "a:b".
            model: The model whose integral posterior is wanted.
            averaged: Whether to average over all models, with the term and without it.
            level: The probability of the central interval.

        Returns:
            A frame with the columns "mean", "lower" and "upper", and their Monte Carlo errors
            "mcse", "lower_mcse" and "upper_mcse". Under a link, "mean" is the posterior median.
        """
        _check_request(model, averaged, level)
        return means_table(self._cells(term, model, averaged), term, level)

    def differences(
        self, term: str, *, model: str | None = None, averaged: bool = False, level: float = 0.95
    ) -> pd.DataFrame:
        """The differences of `means`, with rows such as "a - b".

        Under a link it adds the "odds_ratio", "rate_ratio" or "mean_ratio" of the first to the
        second within one subject, with the ends of its interval.
        """
        _check_request(model, averaged, level)
        return differences_table(self._cells(term, model, averaged), term, level)

    def _calls_to_keep(self, posteriors: Mapping[str, Draws]) -> dict[str, Callable[[], object]]:
        calls, codings = super()._calls_to_keep(posteriors), self._all_codings
        variables = codings[0].variables
        codings = [*codings, self._unrestricted or codings[0]]
        every = dict.fromkeys(term for coding in codings for term in coding.formula.terms)
        of_factors = [term for term in every if set(term) <= set(factors_of(variables))]
        small = [t for t in of_factors if len(cells_of(variables, list(t))) <= _MOST_CELLS_KEPT]

        def kept(
            table: Callable[..., object], term: str, model: str | None, averaged: bool = False
        ) -> object:
            return table(
                self._cells(term, model, averaged, posteriors.get(model or "")), term, 0.95
            )

        terms = list(map(term_name, small[:_MOST_TERMS_KEPT] if posteriors else ()))
        # The averages over all models come first and together, since they share their draws.
        requests: list[tuple[Any, ...]] = [(term, None, True) for term in terms]
        requests += itertools.product(terms, (None, *posteriors))
        tables = {"means": means_table, "differences": differences_table}
        return calls | {
            call_text(method, *request): functools.partial(kept, table, *request)
            for request in requests
            for method, table in tables.items()
        }

    def predict(
        self,
        frame: object,
        *,
        level: float = 0.95,
        interval: str = "response",
        num_draws: int = 4000,
        seed: Seed | None = None,
    ) -> pd.DataFrame:
        """The model-averaged mean of the response in new rows, and a predictive interval.

        Args:
            frame: A data frame or a mapping with the predictors' columns, and those of `trials`
                or `exposure`. Its rows are coded as the old were; an unseen level is an error.
            level: The probability of the central interval.
            interval: "response" is for one new response, so it holds the noise too; for counts it
                has whole ends, and at least that probability. "mean" is for the mean or the risk.
            num_draws: The number of posterior draws behind the result.
            seed: In place of the comparison's own.

        Returns:
            A row for each of the frame's, with the columns "mean", "lower" and "upper", and the
            Monte Carlo error "mcse" of the mean. Under a family of categories, the columns are the
            chance of each, any ends of its interval, and the largest "mcse" of those.
        """
        require(is_share(level), "level", "between 0 and 1", level)
        check_choice("interval", interval, "response", "mean")
        count = check_count("num_draws", num_draws, 2)
        first = self._model(self.probabilities.idxmax())[0]
        coded = {id(first): first.new_rows(frame)}  # faulty rows are refused before any draw
        averaged = self._averaged(count, seed)
        for part in averaged:
            if id(part.coding) not in coded:
                coded[id(part.coding)] = part.coding.new_rows(frame)
        generator = self._engine.generator("predict", seed=seed)
        table = predictions(averaged, coded, level, interval == "mean", generator)
        return table.set_axis(frame.index) if isinstance(frame, pd.DataFrame) else table
