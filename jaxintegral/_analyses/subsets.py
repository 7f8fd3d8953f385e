"""Analysis of variance and variable selection: comparisons among subsets of a formula's terms."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from jaxintegral._analyses import formulas, frames, tables
from jaxintegral._analyses.coding import Coding, code
from jaxintegral._analyses.description import describe, far_rows_of, warn_of_binary_response
from jaxintegral._analyses.families import FAMILIES
from jaxintegral._analyses.formulas import MOST_MODELS, Formula, term_name
from jaxintegral._analyses.masked import MOST_ENUMERATED, compare_masked
from jaxintegral._analyses.selection import Selection
from jaxintegral._analyses.subjects import Subjects
from jaxintegral._analyses.traced import check_traceable, compare_traced, names_of
from jaxintegral._errors import ModelError
from jaxintegral._inputs.checks import check_choice, is_number, require
from jaxintegral._inputs.options import Options
from jaxintegral._search.space import Space

MOST_TERMS = 100
_MOST_TERMS_UNDER_UNIFORM = 10  # beyond, that prior expects so many terms that noise gets in
_MOST_FITTED_TWICE = 64  # models


def _beta_binomial(model_prior: object, terms: int) -> tuple[float, float] | None:
    if isinstance(model_prior, str) and model_prior == "auto":
        model_prior = "uniform" if terms <= _MOST_TERMS_UNDER_UNIFORM else "beta-binomial"
    if isinstance(model_prior, str) and model_prior in ("uniform", "beta-binomial"):
        return None if model_prior == "uniform" else (1.0, 1.0)
    pair = model_prior if isinstance(model_prior, tuple | list) else ()
    wanted = "'auto', 'uniform', 'beta-binomial' or its two positive parameters (a, b)"
    valid = len(pair) == 2 and all(is_number(value) and value > 0 for value in pair)
    require(valid, "model_prior", wanted, model_prior)
    return float(pair[0]), float(pair[1])


def _space(formula: Formula, keep: formulas.Names) -> Space:
    kept, places = formulas.kept_terms(formula, keep), range(len(formula.terms))
    if (optional := len(places) - len(kept)) > MOST_TERMS:
        raise ModelError(
            f"The formula has {optional} optional terms, and a search takes at most {MOST_TERMS}. "
            "Remove terms, or fix some in every model with select_variables(..., keep=[...])."
        )
    margins = np.array([np.isin(places, list(formula.margins(place))) for place in places])
    return Space(list(map(term_name, formula.terms)), margins, np.isin(places, list(kept)))


def _need_for_programs(coding: Coding, options: Options, size: float) -> str | None:
    """What only the general engine can do, if anything."""
    needs = {
        "random effects": bool(coding.effects),
        f"family={coding.family!r}": coding.family not in MOST_ENUMERATED,
        "the option sampler": not isinstance(options.sampler, str) or options.sampler != "auto",
        "the option estimator": options.estimator not in ("auto", "conditional"),
        "the option constrain": bool(options.constrain),
        # Only it fits both modes that such a row makes. For many models it would take too long.
        "a far covariate value": size <= _MOST_FITTED_TWICE and far_rows_of(coding).any(),
        "a list of copies": options.copied is not None,
        "the option fits": bool(options.fits),
        "the option compact_sets": options.compact_sets is not None,
    }
    return next((cause for cause, needed in needs.items() if needed), None)


def _compare_subsets(
    space: Space,
    coding: Coding,
    options: Options,
    beta_binomial: tuple[float, float] | None,
    each_evidence: bool,
) -> Selection:
    """`each_evidence` makes `tol` bound every log evidence, and not the probabilities."""
    if cause := _need_for_programs(coding, options, space.size):
        check_traceable(space, coding, cause)
    elif options.prior_probs is not None and space.size > MOST_ENUMERATED[coding.family]:
        raise ValueError(
            f"prior_probs needs a number for each model, but {space.described()} models are too "
            "many to list. Use model_prior in select_variables."
        )
    if space.size <= MOST_MODELS:
        masks = space.listed()
        if beta_binomial:
            chances = np.exp(space.log_prior(beta_binomial)[space.sizes(masks)])
            options = replace(options, prior_probs=chances)
        options.check_names(names_of(space, masks))
    if cause:
        result = compare_traced(space, coding, options, each_evidence)
    else:
        result = compare_masked(space, coding, options, beta_binomial, each_evidence)
    describe(result, [coding], result._table.index)
    return result


def anova(
    formula: str,
    frame: object,
    *,
    subject: str | None = None,
    between: str | Iterable[str] = (),
    covariates: str | Iterable[str] = (),
    **options: object,
) -> Selection:
    """Which factors and interactions move the mean of a normal response?

    Every predictor but the `covariates` is a factor. The models are the subsets of the formula's
    terms in which an interaction comes with its margins. The default priors are flat for the means
    and 1/sigma for the common standard deviation. Groups may differ in size.

    Args:
        formula: Such as "y ~ a * b". It is code, so it must come from a trusted source.
        frame: A data frame, or a mapping of columns. Rows that lack a value in one of
            the formula's columns are dropped for every model, with a warning.
        subject: For repeated measures, the column that says whose row it is. Every model then has
            random effects for the subject, and for the subject by each term that varies within
            subjects. Those sum to zero over each factor, so each term has an error of its own.
        between: Columns within whose levels the subjects' labels may repeat, as when each arm
            numbers its subjects from 1.
        covariates: Columns of the formula that stay numeric.
        **options: The keywords of `compare`.

    Returns:
        A `Comparison` whose models are named "1", "a", "b", "a + b" and "a + b + a:b". It has the
        further members that `select_variables` describes.

    Example:
        >>> import jaxintegral as ji
        >>> frame = {"y": [4.1, 5.2, 4.6, 4.9, 7.8, 8.4, 7.1, 8.0], "diet": list("aaaabbbb")}
        >>> ji.anova("y ~ diet", frame).probabilities.idxmax()
        'diet'

    Reference:
        Section 5 of Salmerón, Cano and Robert, doi:10.1111/insr.70028.
    """
    settings = Options.from_keywords(options, anova)
    names = tables.column_names(frame)
    parsed = formulas.parse(formula, names, subject=subject, between=between, covariates=covariates)
    space = _space(parsed, ())
    variables = frames.read_variables(parsed, frame, "normal", all_factors=True)
    if subject is not None:
        parsed = replace(parsed, random=[*Subjects(variables).random_terms(), *parsed.random])
    coding = code(parsed, variables, "normal")
    result = _compare_subsets(space, coding, settings, None, each_evidence=True)
    result._unrestricted = coding
    return result


def select_variables(
    formula: str,
    frame: object,
    *,
    family: str = "normal",
    trials: str | None = None,
    exposure: str | None = None,
    keep: str | Iterable[str] = (),
    model_prior: str | tuple[float, float] = "auto",
    **options: object,
) -> Selection:
    """Which of a formula's terms belong in a regression?

    The models are all subsets of up to 100 terms; a factor enters as a whole, and an interaction
    only with its margins. A small space is enumerated and a large one searched, under the integral
    priors of the whole space. The inclusion probability of a term is the sum of the posterior
    probabilities of the models that hold it.

    Args:
        formula: Such as "y ~ x1 + log(x2) + group", or "y ~ ." for every other column. It is
            evaluated as code, so it must come from a trusted source.
        frame: A data frame, or a mapping of columns. Rows that lack a value in one of
            the formula's columns are dropped for every model, with a warning.
        family: For measurements, with flat coefficients: "normal", "student", "gamma" or "beta".
            Under Jeffreys' prior, for trials: "binomial" (logistic), "probit" or "beta_binomial";
            for counts: "poisson", "negative_binomial" or "zero_inflated_poisson"; for categories:
            "ordinal" or "categorical".
        trials: The column with each row's number of trials, for a binomial response. Without it
            the response is 0 and 1, or two labels of which the second is the success.
        exposure: The column to which the mean of a count is proportional.
        keep: Terms that every model holds.
        model_prior: "uniform" over the models; or "beta-binomial", which is uniform over their
            sizes; or the parameters (a, b) of a beta-binomial law of the size. "auto" is uniform
            up to ten optional terms, and beta-binomial above.
        **options: The keywords of `compare`. Here `tol` bounds the Monte Carlo error of the
            inclusion and model probabilities, not that of each evidence.

    Returns:
        A `Comparison` whose models are named by their terms, as in "1" and "x1 + x2". It adds
        `inclusion` and `inclusion_mcse`, by term; `best_model`, `median_model` and
        `listed_probability`; `inclusion_bayes_factors()`; and the model-averaged `coefficients`,
        `coefficient_draws(num_draws)`, `means(term)`, `differences(term)` and `predict(frame)`, in
        the units of the frame.

    Example:
        >>> import numpy as np
        >>> import jaxintegral as ji
        >>> x1, x2, noise = np.random.default_rng(0).normal(size=(3, 40))
        >>> result = ji.select_variables("y ~ x1 + x2", {"y": x1 + noise, "x1": x1, "x2": x2})
        >>> (result.inclusion > 0.5).to_dict()
        {'x1': True, 'x2': False}

    Reference:
        Salmerón, Cano and Robert, doi:10.1111/insr.70028.
    """
    settings = Options.from_keywords(options, select_variables)
    check_choice("family", family, *FAMILIES)
    parsed = formulas.parse(formula, tables.column_names(frame), trials=trials, exposure=exposure)
    space = _space(parsed, keep)
    shape = _beta_binomial(model_prior, np.sum(~space.kept) * (settings.prior_probs is None))
    if shape and settings.prior_probs is not None:
        raise ValueError("model_prior and prior_probs both set the models' prior. Pass only one.")
    variables = frames.read_variables(parsed, frame, family, all_factors=False)
    coding = code(parsed, variables, family)
    warn_of_binary_response(coding)
    return _compare_subsets(space, coding, settings, shape, each_evidence=False)
