"""A comparison of the formulas that the user lists."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from jaxintegral._analyses import frames, tables
from jaxintegral._analyses.coding import Coding, code_together
from jaxintegral._analyses.description import describe, warn_of_binary_response
from jaxintegral._analyses.families import FAMILIES, of_kind
from jaxintegral._analyses.formulas import Formula, Subset, parse, union
from jaxintegral._analyses.regressions import Regressions
from jaxintegral._compare import run
from jaxintegral._errors import ModelError
from jaxintegral._inputs.checks import check_choice
from jaxintegral._inputs.options import Options
from jaxintegral._results.engine import SiteLayout


class FormulaComparison(Regressions):
    """A `Comparison` whose models are formulas."""

    _codings: dict[str, Coding]

    def _model(self, name: str) -> tuple[Coding, Subset]:
        coding = self._codings[self._table.index[self._slot(name)]]
        return coding, coding.every_term

    @property
    def _all_codings(self) -> list[Coding]:
        return list({id(coding): coding for coding in self._codings.values()}.values())

    def _sites(self, name: str) -> dict[str, SiteLayout]:
        sites, coding = super()._sites(name), self._codings[name]
        return {
            site: replace(layout, labels=coding.element_names(coding.every_term, site))
            if layout.shape and coding.has_labels(site)
            else layout
            for site, layout in sites.items()
        }


def _named(formulas: object) -> dict[str, str]:
    if isinstance(formulas, Mapping):
        texts = dict(formulas)
    elif isinstance(formulas, list | tuple) and all(isinstance(text, str) for text in formulas):
        texts = {text: text for text in formulas}
        if len(texts) < len(formulas):
            repeated = next(text for text in formulas if formulas.count(text) > 1)
            raise ModelError(
                f"The formula {repeated!r} is listed twice. To give it two families, pass mappings "
                "from names to formulas and to families."
            )
    else:
        raise ModelError(
            "formulas must be a list of texts, as in ['y ~ 1', 'y ~ x'], or map names to them. "
            "For all subsets of one formula's terms, use `select_variables`."
        )
    if len(texts) < 2:
        raise ModelError(f"A comparison needs at least two formulas, but got {len(texts)}.")
    return texts


def _families(family: str | Mapping[str, str], names: list[str]) -> list[str]:
    if isinstance(family, Mapping) and set(family) != set(names):
        raise ModelError(f"family names the models {list(family)}, but they are {names}.")
    families = [family[name] if isinstance(family, Mapping) else family for name in names]
    for choice in families:
        check_choice("family", choice, *FAMILIES)
    alike = of_kind(FAMILIES[families[0]].kind)
    if not set(families) <= set(alike):
        raise ModelError(
            f"The families {sorted(set(families))} describe different kinds of response, so their "
            f"likelihoods cannot be compared. {families[0]!r} can be among {alike} only."
        )
    return families


def _check_responses(formulas: list[Formula]) -> None:
    responses = list(dict.fromkeys(formula.response for formula in formulas))
    if len(responses) > 1:
        raise ModelError(
            f"The formulas have the responses {responses}, but a Bayes factor compares models of "
            "the same values. Give all the same left side."
        )


def compare_formulas(
    formulas: Mapping[str, str] | Iterable[str],
    frame: object,
    *,
    family: str | Mapping[str, str] = "normal",
    trials: str | None = None,
    exposure: str | None = None,
    **options: object,
) -> FormulaComparison:
    """Which of these regressions, which need not be nested, describes the response best?

    A formula may hold lme4's random terms: `(1 | g)`, `(1 | g:h)`, `(1 | g/h)`, `(0 + x | g)`,
    `(x || g)` and `(x | g)`. Two formulas that differ in one test it. Each term's share
    tau^2 / (tau^2 + s^2) of the variance has a uniform prior, where s^2 is that of the noise.

    Args:
        formulas: Texts with one response, which name their models; or a mapping from names to
            texts. They are code, so they must come from a trusted source.
        frame: A data frame, or a mapping of columns. Rows that lack a value in a column of any
            formula are dropped for every model, with a warning.
        family: As in `select_variables`; or a mapping from the models' names to families for
            one kind of response, such as "poisson" and "negative_binomial".
        trials: The column with each row's number of trials, for a binomial response.
        exposure: The column to which the mean of a count is proportional.
        **options: The keywords of `compare`.

    Returns:
        The `Comparison`, which adds `means`, `differences`, `coefficients` and `predict`.

    Example:
        >>> import numpy as np
        >>> import jaxintegral as ji
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 40))
        >>> frame = {"y": 3 * x + noise, "x": np.exp(x)}
        >>> ji.compare_formulas(["y ~ x", "y ~ log(x)"], frame).probabilities.idxmax()
        'y ~ log(x)'
    """
    settings = Options.from_keywords(options, compare_formulas)
    listable = isinstance(formulas, Iterable) and not isinstance(formulas, Mapping | str)
    texts = _named(list(formulas) if listable else formulas)
    families = _families(family, list(texts))
    names = tables.column_names(frame)
    settings.check_names(list(texts))
    parsed = [parse(text, names, trials=trials, exposure=exposure) for text in texts.values()]
    _check_responses(parsed)
    # An ordinal model needs the categories in their order, which any other can take too.
    first, *rivals = sorted(dict.fromkeys(families), key=lambda family: family != "ordinal")
    variables = frames.read_variables(union(parsed), frame, first, False, rivals)
    codings = code_together(parsed, variables, families)
    for coding in codings:
        coding.check_size()
    warn_of_binary_response(codings[0])
    models = {
        name: coding.program(coding.every_term) for name, coding in zip(texts, codings, strict=True)
    }
    result = run(models, [codings[0].data], settings, FormulaComparison)[0]
    result._codings = dict(zip(texts, codings, strict=True))
    describe(result, codings)
    return result
