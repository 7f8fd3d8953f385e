"""Replace the ordinary priors of a NumPyro program by default ones."""

import functools
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from jaxintegral._defaults.choice import Choice, choose
from jaxintegral._defaults.experiment import Experiment
from jaxintegral._defaults.jeffreys import jeffreys
from jaxintegral._defaults.replacing import describe, run_with
from jaxintegral._defaults.roles import roles_of
from jaxintegral._defaults.wrapping import check_is_program, decided, named_after
from jaxintegral._errors import ModelError, listed
from jaxintegral._inputs.options import Program
from jaxintegral._reading.priors import Flat
from jaxintegral._reading.reader import Reader
from jaxintegral._reading.running import current_trace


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
        >>> import numpy as np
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
    decide = decided("default_priors", functools.partial(_choose, wishes=names), Choice())

    def wrapped(*args: object, **kwargs: object) -> object:
        program = functools.partial(model, *args, **kwargs)
        choice = decide(program)
        if (trace := current_trace.get(None)) is not None:
            trace.notes += (describe(trace.name, choice),)
            trace.kept, trace.redundant = choice.kept, len(choice.fixed)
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


def _choose(name: str, program: functools.partial, wishes: _Wishes) -> Choice:
    model = functools.partial(program.func, *program.args)
    reader = Reader(name, model, program.keywords, describe=roles_of)
    trace = reader.first_trace()
    if trace.hypothesis is not None:
        raise ModelError(
            f"Model {name!r}: apply default_priors first, and `restrict` to its result."
        )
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
