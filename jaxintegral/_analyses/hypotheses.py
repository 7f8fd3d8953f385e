"""Rival hypotheses on the means and slopes of one formula."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace

from jaxintegral._analyses import formulas, tables
from jaxintegral._analyses.formula_sets import FormulaComparison
from jaxintegral._analyses.marginal import Terms
from jaxintegral._analyses.restricted_formula import RestrictedFormula
from jaxintegral._compare import run
from jaxintegral._errors import ModelError
from jaxintegral._hypotheses.sets import LinearSet
from jaxintegral._inputs.checks import check_flag
from jaxintegral._inputs.options import Options

UNCONSTRAINED = "unconstrained"


def _named(given: object) -> list[tuple[str, str]]:
    if isinstance(given, Mapping):
        pairs = list(given.items())
    elif isinstance(given, Iterable) and not isinstance(given, str):
        pairs = [(text, text) for text in given]
    else:
        pairs = [(given, given)]
    if not pairs or not all(isinstance(text, str) for _, text in pairs):
        raise ModelError(
            "hypotheses must be a list of texts, as in ['a < b', 'a = b'], or map names to them, "
            f"but is {given!r}."
        )
    return pairs


def _check_distinct(sets: list[tuple[str, LinearSet]], unconstrained: bool) -> None:
    for place, (name, points) in enumerate(sets):
        twins = [other for other, earlier in sets[:place] if earlier.same_as(points)]
        twins += [UNCONSTRAINED] * (unconstrained and points.is_everything)
        if twins:
            raise ModelError(
                f"The hypothesis {name!r}, number {place + 1} of the list, is the same as "
                f"{twins[0]!r}. A repeated model would change the priors, so list it once."
            )
        if unconstrained and name == UNCONSTRAINED:
            raise ModelError(f"Rename the hypothesis {name!r}, or pass unconstrained=False.")


def hypotheses(
    formula: str,
    frame: object,
    hypotheses: str | Iterable[str] | Mapping[str, str],
    *,
    unconstrained: bool = True,
    family: str = "normal",
    subject: str | None = None,
    between: str | Iterable[str] = (),
    covariates: str | Iterable[str] = (),
    trials: str | None = None,
    exposure: str | None = None,
    **options: object,
) -> FormulaComparison:
    """Which of these orders, equalities and intervals holds? They need not be nested.

    A level stands for its marginal mean on the scale of the linear predictor, bare or as
    `g[level]`; a cell is `g[a]:h[u]`; a numeric term stands for its slope, in the frame's units;
    and `mean` is the mean of all. A column of numbers is a factor if a hypothesis gives it a level,
    or if none names it and its values look like levels, as those of numbered blocks do.
    Unless a hypothesis names a cell, a term is tested without the terms that contain it.

    Args:
        formula: Such as "y ~ group + baseline". It is code, so it must come from a trusted source.
        frame: A data frame, or a mapping of columns.
        hypotheses: Texts, which name their models; or a mapping from names to texts. A text has
            `<`, `>`, `=`, chains of them, `&`, lists as in `(a, b) > c`, and sums with numeric
            weights. It is parsed, never evaluated, and may have up to 8 inequalities.
        unconstrained: Whether to add the formula's own model, under that name.
        family: As in `select_variables`.
        subject: As in `anova`.
        between: As in `anova`.
        covariates: Columns that stay numeric, though their values look like a factor's levels.
        trials: As in `select_variables`.
        exposure: As in `select_variables`.
        **options: The keywords of `compare`.

    Returns:
        The `Comparison`, which adds `means`, `differences`, `coefficients` and `predict`.

    Example:
        >>> import jaxintegral as ji
        >>> frame = {"y": [4.1, 5.2, 4.6, 4.9, 7.8, 8.4, 7.1, 8.0], "diet": list("aaaabbbb")}
        >>> ji.hypotheses("y ~ diet", frame, ["a = b", "a < b"], tol=0.05).probabilities.idxmax()
        'a < b'

    Reference:
        Section 4 of Salmerón, Cano and Robert, doi:10.1111/insr.70028.
    """
    settings = Options.from_keywords(options, _ITSELF)
    check_flag("unconstrained", unconstrained)
    texts = _named(hypotheses)
    columns = {"subject": subject, "trials": trials, "exposure": exposure}
    parsed = formulas.parse(
        formula, tables.column_names(frame), between=between, covariates=covariates, **columns
    )
    written = " ".join(text for _, text in texts)
    indexed = [n for n in parsed.predictors if re.search(rf"(?<!\w){re.escape(n)}`?\s*\[", written)]
    model = RestrictedFormula(replace(parsed, with_levels=tuple(indexed)), frame, family, written)
    terms = Terms(model.coding)
    for _, text in texts:
        terms.read(text)
    if all(len(names) == 1 for names in terms.named):
        model.leave_out_interactions_of([name for (name,) in terms.named])
        terms = Terms(model.coding)
    sets = [(name, model.points(text, terms.read(text))) for name, text in texts]
    _check_distinct(sets, unconstrained)
    models = {name: model.program(points) for name, points in sets}
    if unconstrained:
        models[UNCONSTRAINED] = model.program(None)
    result = run(models, [model.coding.data], settings, FormulaComparison)[0]
    model.complete(result, models)
    return result


_ITSELF = hypotheses  # whose name its own argument hides
