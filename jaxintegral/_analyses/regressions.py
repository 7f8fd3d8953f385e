"""What the results of all formula analyses add: estimates in the user's units, and predictions."""

import functools
from collections.abc import Callable, Mapping

import pandas as pd

from jaxintegral._analyses.coding import Coding, ModelDraws
from jaxintegral._analyses.estimates import (
    CellDraws,
    cell_draws,
    differences_table,
    means_table,
    noise_of,
)
from jaxintegral._analyses.families import FAMILIES
from jaxintegral._analyses.formulas import Subset, term_name
from jaxintegral._analyses.marginal import cells_of, factors_in, factors_of
from jaxintegral._analyses.prediction import predictions
from jaxintegral._draws.summaries import ERRORS, summarise
from jaxintegral._inputs.checks import check_choice, check_count, is_share, require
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


class Regressions(Comparison):
    """A `Comparison` whose models come from formulas, and so can code new rows."""

    def _model(self, name: str) -> tuple[Coding, Subset]:
        raise NotImplementedError

    @property
    def _all_codings(self) -> list[Coding]:
        return [self._model(self._table.index[0])[0]]

    def _draw_average(self, count: int, seed: Seed | None) -> list[ModelDraws]:
        by_model = self._engine.averaged(count, seed).items()
        return [ModelDraws(*self._model(name), draws, self.mcse[name]) for name, draws in by_model]

    def _averaged(self, count: int, seed: Seed | None) -> list[ModelDraws]:
        """The last set under the result's own seed is kept, since estimates come in series."""
        if seed is not None:
            return self._draw_average(count, seed)
        if vars(self).get("_last_count") != count:
            self._last_average, self._last_count = self._draw_average(count, None), count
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
        table.insert(1, "sd", draws.std())
        return table

    def _cells(self, term: str, model: str | None, level: float) -> CellDraws:
        require(is_share(level), "level", "between 0 and 1", level)
        factors_in(self._all_codings[0].variables, term)  # which refuses before any draw
        if model is None:
            return cell_draws(self._averaged(_SUMMARY_DRAWS, None), term)
        name = self._named(model)
        return cell_draws([ModelDraws(*self._model(name), self.posterior(name))], term)

    def means(self, term: str, *, model: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """The marginal mean of each level of a factor, or of each cell of an interaction.

        It is on the scale of the response, for one trial or one unit of exposure. The levels of
        other factors count equally, covariates stand at their means, and any subject is a new one.

        Args:
            term: Such as "a" or "a:b".
            model: The model under which to take them; by default they are averaged over all.
            level: The probability of the central interval.

        Returns:
            A frame with the columns "mean", "lower" and "upper", and their Monte Carlo errors
            "mcse", "lower_mcse" and "upper_mcse". Under a link, "mean" is the posterior median.
        """
        return means_table(self._cells(term, model, level), term, level)

    def differences(
        self, term: str, *, model: str | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The differences of `means`, with rows such as "a - b".

        Under a link it adds the "odds_ratio", "rate_ratio" or "mean_ratio" of the first to the
        second within one subject, with the ends of its interval.
        """
        return differences_table(self._cells(term, model, level), term, level)

    def _calls_to_keep(self, posteriors: Mapping[str, Draws]) -> dict[str, Callable[[], object]]:
        calls, codings = super()._calls_to_keep(posteriors), self._all_codings
        variables = codings[0].variables
        terms = dict.fromkeys(term for coding in codings for term in coding.formula.terms)
        of_factors = [term for term in terms if set(term) <= set(factors_of(variables))]
        small = [t for t in of_factors if len(cells_of(variables, list(t))) <= _MOST_CELLS_KEPT]

        def kept(table: Callable[..., pd.DataFrame], term: str, model: str | None) -> pd.DataFrame:
            if model is None:
                return table(self._cells(term, None, 0.95), term, 0.95)
            part = ModelDraws(*self._model(model), posteriors[model])
            return table(cell_draws([part], term), term, 0.95)

        for term in map(term_name, small[:_MOST_TERMS_KEPT] if posteriors else ()):
            for model in (None, *posteriors):
                for method, table in {
                    "means": means_table,
                    "differences": differences_table,
                }.items():
                    calls[call_text(method, term, model)] = functools.partial(
                        kept, table, term, model
                    )
        return calls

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
