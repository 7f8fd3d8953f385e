"""A formula's models on the route over masks: from a coding to its result."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from jaxintegral._analyses.coding import Coding, ModelDraws
from jaxintegral._analyses.crowded_subsets import (
    crowded_masks,
    errors_of_sets,
    nesting_of,
    refine_factors,
)
from jaxintegral._analyses.formulas import Term, term_name
from jaxintegral._analyses.mask_engine import MaskEngine, by_model
from jaxintegral._analyses.odds import Odds
from jaxintegral._analyses.selection import Selection, TermFindings, subset_of
from jaxintegral._analyses.traced import names_of
from jaxintegral._errors import DISTRUST, counted, warn, warn_of_doubts
from jaxintegral._inputs.checks import check_count
from jaxintegral._inputs.options import Options, Seed
from jaxintegral._numerics.weights import normalised, resample
from jaxintegral._problem.misleading import overdispersion_doubts
from jaxintegral._results import notes
from jaxintegral._results.findings import Findings, diagnostics_of, sentence, tabulate
from jaxintegral._results.own_box import own_box_doubts
from jaxintegral._results.report import as_probability
from jaxintegral._results.small_effects import LEAST_LOG_FACTOR, about_small_effects
from jaxintegral._scope import comparing
from jaxintegral._search import counts, draws
from jaxintegral._search.glm import GlmRegression
from jaxintegral._search.normal import NormalRegression
from jaxintegral._search.one_way import sampler_for
from jaxintegral._search.regression import Regression, SharedDesign
from jaxintegral._search.rounds import LEADING_MODELS, Rounds
from jaxintegral._search.sampler import LogPrior
from jaxintegral._search.sides import Side
from jaxintegral._search.space import Space, identify
from jaxintegral._search.tally import Tally

# The most models that are enumerated, by family. Each gets a fit, and at least two draws.
MOST_ENUMERATED = {"normal": 2**15, "binomial": 2**12, "poisson": 2**12}
_LARGE_COUNT = 5.0
_CROWDED_SEARCH = (
    "a leading model has under five rows for each training row, where the chain's evidence favours "
    "large models, and a search has no exact factors. Add rows, or leave at most 15 optional terms"
)
_FEWEST_ERRORS, _LEAST_RESOLVED = 8.0, 1e-4  # between a probability and 0 or 1, for its odds


class MaskSelection(Selection):
    """A `Selection` that answers for every model of its space, listed or not."""

    _engine: MaskEngine

    def _unsupported(self, names: list[str]) -> list[str]:
        return [name for name in names if not self._engine.estimate(name).supported]

    def log_bayes_factor(self, a: str, b: str) -> float:
        """The log Bayes factor in favour of `a`, with a warning if either had too few draws.

        The evidence of a model that a search did not list is estimated on demand.
        """
        a, b = self._named(a), self._named(b)
        self._warn_if_unsupported(a, b)
        return float(self._engine.estimate(a).log_evidence - self._engine.estimate(b).log_evidence)

    def _odds(self, term: int, matched: bool) -> Odds:
        """From the run if it tells, or else from draws for the two sets of models alone."""
        engine, sides = self._engine, Side.pair(self._space, term, matched)
        if engine.nesting or (engine.each_evidence and not engine.sampler.searches):
            return super()._odds(term, matched)
        p, error = self.inclusion.iloc[term], self.inclusion_mcse.iloc[term]
        if not matched and _FEWEST_ERRORS * max(error, _LEAST_RESOLVED) < min(p, 1.0 - p):
            prior = special.logit(self._prior_inclusion[term])
            return Odds(prior, special.logit(p), error / (p * (1.0 - p)))
        first, second = map(engine.side_evidence, sides)
        return Odds(
            first.log_prior - second.log_prior,
            first.log_joint - second.log_joint,
            np.hypot(first.error, second.error),
            first.supported and second.supported,
        )

    def _draw_average(self, count: int, seed: Seed | None, term: Term = ()) -> list[ModelDraws]:
        """The chain's models come as draws of the largest, with 0 for what a model lacks."""
        engine, coding = self._engine, self._coding
        generator, masks = engine.generator("coefficients", seed=seed), engine.sampler.masks
        wanted = np.array([set(term) == set(own) for own in coding.formula.terms])
        log_joint = self.log_evidence.to_numpy() + engine.sampler.log_prior
        p = normalised(np.where(np.all(masks >= wanted, axis=1), log_joint, -1e300))
        counts, parts = np.bincount(resample(p, count, generator), minlength=p.size), []
        crowded = np.isin(np.arange(p.size), list(engine.nesting.pairs) if engine.nesting else [])
        for name, drawn in zip(self._table.index[crowded], counts[crowded], strict=True):
            if drawn:
                sites = engine.draws("posterior", name, drawn, seed)
                parts.append(ModelDraws(*self._model(name), sites, self.mcse[name]))
        if rest := int(counts[~crowded].sum()):
            choice = draws.all_models(engine.sampler, p * ~crowded, self.listed_probability)
            choice = draws.only(choice, wanted, masks[crowded])
            posterior = engine.resampled(choice, rest, "The averaged coefficients", generator)
            design = engine.sampler.chain.regression.design
            sites = engine.named(design.largest, design.in_largest(posterior.points))
            parts.append(ModelDraws(coding, coding.every_term, sites))
        return parts

    def averaged_posterior(
        self,
        site: str,
        num_draws: int = 4000,
        *,
        absent: float | None = None,
        seed: Seed | None = None,
    ) -> np.ndarray:
        """Posterior draws of a site, from each model in proportion to its probability.

        See `Comparison.averaged_posterior`; for slopes, use `coefficient_draws`.
        """
        ends = self._space.kept, np.ones_like(self._space.kept)
        smallest, largest = (self._engine.shapes(mask).get(site) for mask in ends)
        if smallest != largest or largest is None:
            return super().averaged_posterior(site, num_draws, absent=absent, seed=seed)
        parts = self._averaged(check_count("num_draws", num_draws), seed)
        generator = self._engine.generator("order", seed=seed)
        return generator.permutation(np.concatenate([part.draws[site] for part in parts]))


def _regression(coding: Coding, options: Options) -> Regression:
    if "group" in coding.data:
        design = SharedDesign.of_groups(coding.data["group"])
    else:
        design = SharedDesign.with_intercept(coding.x, coding.owners)
    y = coding.y.astype(float)
    if coding.family == "normal":
        return NormalRegression(design, y, options.alpha)
    law = counts.BinomialTraining() if coding.family == "binomial" else counts.PoissonTraining()
    trials = np.ones(y.size) if coding.trials is None else coding.trials.astype(float)
    offset = np.zeros(y.size) if coding.offset is None else coding.offset
    settings = options.alpha, options.effort, options.entropy()
    return GlmRegression(design, law, y, trials, offset, *settings)


def _model_prior(
    space: Space, options: Options, beta_binomial: tuple[float, float] | None
) -> tuple[LogPrior, np.ndarray]:
    """The log prior of masks, and the prior probability of each term."""
    if options.prior_probs is None:
        by_size = space.log_prior(beta_binomial)
        return lambda masks: by_size[space.sizes(masks)], space.holding @ np.exp(by_size)
    listed = space.listed()
    logs = options.log_prior_probs(names_of(space, listed))
    order = np.argsort(identify(listed))
    keys = identify(listed)[order]

    def log_prior(masks: np.ndarray) -> np.ndarray:
        places = np.searchsorted(keys, identify(masks))
        return logs[order[places]]

    return log_prior, np.exp(logs) @ listed


def _describe(coding: Coding, family: Regression, mask: np.ndarray) -> str:
    size = int(family.design.columns(mask).sum())
    if coding.family == "normal":
        model = f"normal linear model with {counted(size, 'coefficient')}, unknown scale"
    else:
        link = "logit" if coding.family == "binomial" else "log"
        law = "binomial" if coding.family == "binomial" else "Poisson"
        model = f"{law} regression with a {link} link under Jeffreys' prior"
    return f"exact: {model}; trained on {counted(size + family.has_scale, 'row')}"


def _box_widths(engine: MaskEngine, mask: np.ndarray) -> dict[str, float]:
    """Each side of the box, over the posterior's width along it when the others are held."""
    root = engine.sampler.chain.regression.covariance_root(mask)
    ratios = np.linalg.norm(root, axis=1) * np.linalg.norm(np.linalg.inv(root), axis=0)
    labels = [
        f"{site}[{place}]" if shape else site
        for site, shape in engine.shapes(mask).items()
        for place in range(shape[0] if shape else 1)
    ]
    return dict(zip(labels, ratios, strict=False))


def _notes(engine: MaskEngine, tally: Tally, names: list[str], overflow: pd.Series) -> list[str]:
    sampler, space = engine.sampler, engine.sampler.chain.space
    paragraphs = [
        "The integral priors are anchored by a compact copy of each improper model "
        f"(alpha = {engine.options.alpha:g}).{notes.describe_overflow(overflow)}"
    ]
    if sampler.searches:
        mass = as_probability(tally.listed_mass, tally.listed_mass_error)
        paragraphs.append(
            f"{space.described()} models were searched, and the {len(names):,} that are listed "
            f"hold the probability {mass}. The priors and the inclusion probabilities are those "
            "of all models."
        )
    leading = np.argsort(-tally.probabilities)[: notes.MOST_BOXES]
    widths = {names[place]: _box_widths(engine, sampler.masks[place]) for place in leading}
    return paragraphs + notes.about_wide_boxes(widths)


def _large_counts(coding: Coding) -> list[str]:
    size, y = 1 + coding.owners.size, coding.y
    if coding.family != "poisson" or y.mean() <= _LARGE_COUNT or 2 * size <= y.size:
        return []
    return [
        f"The largest model's training samples have {size} rows of large counts and the data only "
        f"{y.size}, so its prior is about as informative as the data. Give one row to each "
        "individual, or for a table of counts use `ji.contingency` or `ji.proportions`."
    ]


def _small_effects(coding: Coding, table: pd.DataFrame, masks: np.ndarray) -> str:
    """For the best subset, against the largest listed one in which it is nested."""
    best = int(np.argmax(table["probability"].to_numpy()))
    factors, sizes = (
        table["log_evidence"].iloc[best] - table["log_evidence"],
        masks[:, coding.owners].sum(1),
    )
    beaten = (
        np.all(masks >= masks[best], axis=1) & (factors > LEAST_LOG_FACTOR) & table["supported"]
    )
    if not beaten.any():
        return ""
    rival = int(np.argmax(sizes * beaten))
    gain = coding.log_fit(subset_of(masks[rival])) - coding.log_fit(subset_of(masks[best]))
    widths = np.bincount(coding.owners) * (masks[rival] & ~masks[best])
    widest = coding.formula.terms[int(np.argmax(widths))]
    effects = f"(1 | {term_name(widest) if widths.max() > 1 else 'g'})"
    return about_small_effects(
        table.index[rival], factors.iloc[rival], 2 * gain, widths.sum(), effects
    )


def compare_masked(
    space: Space,
    coding: Coding,
    options: Options,
    beta_binomial: tuple[float, float] | None,
    each_evidence: bool,
) -> Selection:
    """`each_evidence` makes `tol` bound every log evidence, and not the probabilities."""
    if options.num_draws and options.max_draws:
        warn("max_draws had no effect: num_draws fixes the number of draws.")
    log_prior, prior_inclusion = _model_prior(space, options, beta_binomial)
    family, generator = _regression(coding, options), np.random.default_rng(options.entropy())
    searched = space.size > MOST_ENUMERATED[coding.family]
    with comparing(options) as progress:
        progress.stage("searching the models" if searched else "fitting the models")
        nesting, aim = None if searched else nesting_of(space, coding, options, generator), options
        steering = log_prior
        if nesting:  # the chain's draws go to the roots, as far as their descendants are probable
            folded = normalised(nesting.folded(log_prior(space.listed())))
            aim = replace(options, prior_probs=folded, tol=0.85 * options.tol)
            steering = _model_prior(space, aim, None)[0]
        sampler = sampler_for(family, space, steering, searched, options, generator)
        names = names_of(space, sampler.masks)
        rounds = Rounds(
            sampler, names, aim, each_evidence, generator, nesting.pairs if nesting else ()
        )
        tally = rounds.run()
        estimates, doubts = tally.estimates(np.arange(len(names))), rounds.doubts(tally)
        sampler.log_prior, masks = log_prior(sampler.masks), sampler.masks
        if nesting:
            late = refine_factors(nesting, estimates, sampler.log_prior, options, each_evidence)
            doubts = list(dict.fromkeys(doubts + late))
    posterior = tally.inclusion, tally.inclusion_errors, tally.listed_mass
    parents: dict[str, str] = {}
    if nesting:
        estimates = nesting.applied(estimates)
        parents = {names[place]: names[nesting.parents[place]] for place in nesting.pairs}
        doubts = [doubt for doubt in doubts if doubt[0] not in parents]
    by_name = dict(zip(names, estimates, strict=True))
    engine = MaskEngine(sampler, coding, options, by_name, each_evidence, nesting)
    table = tabulate(names, estimates, sampler.log_prior)
    if nesting:
        inclusion = np.minimum(table["probability"].to_numpy() @ masks, 1.0)
        posterior = inclusion, errors_of_sets(nesting, table, masks), 1.0
    else:
        table["probability"], table["probability_mcse"] = (
            tally.probabilities,
            tally.probability_errors,
        )
    diagnostics = diagnostics_of(names, estimates).assign(overflow=sampler.parents.overflow)
    doubts += own_box_doubts(table, diagnostics["own_box_gain"])
    leading = masks[np.argsort(-table["probability"].to_numpy())[:LEADING_MODELS]]
    if searched and crowded_masks(coding, options, leading).any():
        doubts.append((None, _CROWDED_SEARCH))
    findings = Findings(
        table=table,
        diagnostics=diagnostics,
        samplers=by_model(space, names, lambda mask: _describe(coding, family, mask)),
        compact_sets=by_model(space, names, engine.box),
        rows_used=coding.y.size,
        notes=_notes(engine, tally, names, diagnostics["overflow"])
        + notes.about_exact_factors(parents),
        warnings=[sentence(name, doubt) for name, doubt in doubts],
        caveat=_small_effects(coding, table, masks),
    )
    findings.warnings.extend(_large_counts(coding))
    largest = {"largest": coding.program(coding.every_term)}
    findings.warnings.extend(sentence(None, d) for d in overdispersion_doubts(largest, coding.data))
    result = MaskSelection(findings, engine)
    result._add_terms(space, coding, TermFindings(sampler.masks, prior_inclusion, *posterior))
    warn_of_doubts(DISTRUST, result.warnings)
    return result
