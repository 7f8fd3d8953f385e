"""Replace the ordinary priors of a NumPyro program by default ones."""

import functools
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from numpyro import handlers

from jaxintegral._defaults.choice import Choice, choose
from jaxintegral._defaults.experiment import Experiment
from jaxintegral._defaults.jeffreys import jeffreys
from jaxintegral._defaults.replacing import describe, run_with
from jaxintegral._defaults.roles import roles_of
from jaxintegral._defaults.wrapping import check_is_program, named_after
from jaxintegral._errors import ModelError, UnobservedError, listed
from jaxintegral._inputs.data import name_of
from jaxintegral._inputs.options import Program
from jaxintegral._reading.closures import fresh_arrays
from jaxintegral._reading.priors import Flat
from jaxintegral._reading.reader import Reader
from jaxintegral._reading.running import conditions_around, current_trace


class _Wishes(NamedTuple):
    keep: list[str]
    replace: list[str]


def _site_names(keyword: str, given: object) -> list[str]:
    names = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not all(isinstance(name, str) for name in names):
        raise ModelError(f"{keyword} must hold the names of sites, but is {given!r}.")
    return list(map(str, names))


def default_priors(
    model: Program, *, keep: Iterable[str] = (), replace: Iterable[str] = ()
) -> Program:
    """Give default priors to a model that was written with ordinary ones.

    Sites that enter the mean or the linear predictor linearly become flat, or get Jeffreys' prior
    under a discrete law; a rate or a probability does so under its link. Redundant elements are
    fixed at zero. The noise scale gets the prior 1/sigma. Shapes, latent effects with their scales,
    and every other site stay as written. The printed result of a comparison lists all this.

    Args:
        model: A NumPyro program.
        keep: The names of sites whose priors are to stay.
        replace: The names of further sites, such as coefficients with bounds, that are to become
            flat within their bounds.

    Returns:
        A program with the same signature, which also runs in NumPyro's own `MCMC`.

    Example:
        >>> import numpyro, numpyro.distributions as dist
        >>> @default_priors
        ... def line(x, y):
        ...     b = numpyro.sample("b", dist.Normal(0.0, 10.0).expand([2]))
        ...     sigma = numpyro.sample("sigma", dist.HalfCauchy(2.5))
        ...     numpyro.sample("y", dist.Normal(b[0] + b[1] * x, sigma), obs=y)
        >>> fixed = numpyro.handlers.substitute(line, {"b": np.zeros(2), "sigma": 1.0})
        >>> sites = numpyro.handlers.trace(fixed).get_trace(np.arange(4.0), np.ones(4))
        >>> type(sites["sigma"]["fn"]).__name__
        'LogFlat'
    """
    check_is_program("default_priors", model)
    names = _Wishes(_site_names("keep", keep), _site_names("replace", replace))
    if both := [name for name in names.keep if name in names.replace]:
        raise ModelError(f"keep and replace both name {listed(both)}. Name each site in one.")
    latest: list[Choice] = []

    def wrapped(*args: object, **kwargs: object) -> object:
        program = functools.partial(model, *args, **kwargs)
        trace = current_trace.get(None)
        if trace is None:
            latest[:] = [_choose_for_numpyro(name_of(model), _as_seen(program), names, latest)]
            choice = latest[0]
        else:  # the engine runs it again on altered data, which must not change the choice
            if "priors" not in trace.decided:
                trace.decided["priors"] = _choose(trace.name, _as_seen(program), names)
            choice = trace.decided["priors"]
            trace.notes += (describe(trace.name, choice),)
            trace.kept = choice.kept
        replaced = functools.partial(run_with, choice, program)
        return jeffreys(replaced)() if choice.discrete and choice.replaces else replaced()

    wrapped._has_default_priors = True  # type: ignore[attr-defined]
    return named_after(model, wrapped)


def advice_on(programs: Mapping[str, Program], refusal: str) -> str:
    """What a refusal's call for proper priors means to one who wrote only such."""
    replaced = any(hasattr(program, "_has_default_priors") for program in programs.values())
    if not (replaced and re.search(r"a proper prior|every model is proper", refusal)):
        return ""
    return " Under default_priors, name such sites in `keep`, or compare the programs without it."


def _as_seen(program: functools.partial) -> functools.partial:
    """With the responses that a `condition` around it supplies, since it is read in isolation."""
    model = program.func
    for given in conditions_around():
        by_function = callable(given)
        model = handlers.condition(model, **{"condition_fn" if by_function else "data": given})
    return functools.partial(model, *program.args, **program.keywords)


def _choose(name: str, program: functools.partial, wishes: _Wishes) -> Choice:
    # It is called inside a trace, but needs values.
    with jax.core.eval_context(), jax.enable_x64(True), np.errstate(all="ignore"):
        model = functools.partial(program.func, *program.args)
        reader = Reader(name, model, program.keywords, describe=roles_of)
        trace = reader.first_trace()
        sites = [latent.name for latent in trace.latents]
        for keyword, names in wishes._asdict().items():
            if unknown := [site for site in names if site not in sites]:
                raise ModelError(
                    f"Model {name!r}: {keyword} names {unknown}, but the sites are {sites}."
                )
        choice = choose(Experiment(reader, trace), *wishes)
    for latent in (latent for latent in trace.latents if latent.name in wishes.replace):
        tied = latent.joint_support is not None and isinstance(choice.priors.get(latent.name), Flat)
        if latent.looped or tied:
            cause = "is sampled in a loop" if latent.looped else "ties its elements together"
            raise ModelError(
                f"Model {name!r}: replace names {latent.name!r}, which {cause}, and so cannot be "
                "made flat. Leave it out of replace."
            )
    return choice


def _choose_for_numpyro(
    name: str, program: functools.partial, wishes: _Wishes, latest: list[Choice]
) -> Choice:
    """Under `jit_model_args` or `Predictive` the data cannot be read, so the last choice stands."""
    leaves = jax.tree.leaves((program.args, program.keywords))
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        if latest:
            return latest[0]
        raise ModelError(f"Model {name!r}: default_priors must see the data once outside `jit`.")
    try:
        with fresh_arrays(program) as twin:
            return _choose(name, twin, wishes)
    except UnobservedError:
        return latest[0] if latest else Choice()
