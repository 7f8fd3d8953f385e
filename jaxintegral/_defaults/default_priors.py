"""Replace the ordinary priors of a NumPyro program by default ones."""

import functools
from collections.abc import Callable, Collection, Iterable

import jax
import numpy as np
from numpyro import handlers
from numpyro.primitives import Messenger

from jaxintegral._defaults.choice import Choice, choose
from jaxintegral._defaults.experiment import Experiment
from jaxintegral._defaults.jeffreys import jeffreys
from jaxintegral._defaults.roles import roles_of
from jaxintegral._defaults.wrapping import check_is_program, named_after
from jaxintegral._errors import ModelError, UnobservedError, listed
from jaxintegral._inputs.data import name_of
from jaxintegral._inputs.options import Program
from jaxintegral._reading.closures import fresh_arrays
from jaxintegral._reading.distributions import Message
from jaxintegral._reading.priors import Flat, LogFlat
from jaxintegral._reading.reader import Reader
from jaxintegral._reading.running import conditions_around, current_trace

_MOST_LISTED = 12


def default_priors(model: Program, *, keep: Iterable[str] = ()) -> Program:
    """Give default priors to a model that was written with ordinary ones.

    Unbounded sites that enter the mean or the linear predictor linearly become flat, or get
    Jeffreys' prior under a discrete law. The noise scale gets the prior 1/sigma. Shapes, latent
    effects with their scales, and every other site stay as written. The printed result of a
    comparison lists what was replaced.

    Args:
        model: A NumPyro program.
        keep: The names of sites whose priors are to stay.

    Returns:
        A program with the same signature, which also runs in NumPyro's own `MCMC`. It raises a
        `ModelError` if no site can be replaced.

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
    names = [keep] if isinstance(keep, str) or not isinstance(keep, Iterable) else list(keep)
    if not all(isinstance(name, str) for name in names):
        raise ModelError(f"keep must hold the names of sites, but is {keep!r}.")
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
            trace.notes += (_describe(trace.name, choice),)
        replaced = _Replace(program, choice)
        return jeffreys(replaced)() if choice.discrete else replaced()

    return named_after(model, wrapped)


def _as_seen(program: functools.partial) -> functools.partial:
    """With the responses that a `condition` around it supplies, since it is read in isolation."""
    model = program.func
    for given in conditions_around():
        by_function = callable(given)
        model = handlers.condition(model, **{"condition_fn" if by_function else "data": given})
    return functools.partial(model, *program.args, **program.keywords)


class _Replace(Messenger):
    """Swaps the chosen sites' priors, and keeps their shapes."""

    def __init__(self, program: Callable[[], object], choice: Choice) -> None:
        super().__init__(program)
        self.priors: dict[str, type[Flat | LogFlat]]
        self.priors = dict.fromkeys(choice.coefficients + choice.log_scales, Flat)
        self.priors |= dict.fromkeys(choice.scales, LogFlat)

    def process_message(self, message: Message) -> None:
        if message["type"] == "sample" and message["name"] in self.priors:
            written, prior = message["fn"], self.priors[message["name"]]()
            message["fn"] = prior.expand(written.shape()).to_event(written.event_dim)


def _choose(name: str, program: functools.partial, keep: Collection[str]) -> Choice:
    # It is called inside a trace, but needs values.
    with jax.core.eval_context(), jax.enable_x64(True), np.errstate(all="ignore"):
        model = functools.partial(program.func, *program.args)
        reader = Reader(name, model, program.keywords, describe=roles_of)
        trace = reader.first_trace()
        sites = [latent.name for latent in trace.latents]
        if unknown := [site for site in keep if site not in sites]:
            raise ModelError(f"Model {name!r}: keep names {unknown}, but the sites are {sites}.")
        choice = choose(Experiment(reader, trace), keep)
    if len(choice.kept) == len(sites):
        raise ModelError(
            f"Model {name!r}: default_priors found no prior to replace among the sites {sites}. It "
            "replaces those of unbounded sites that enter the mean or the linear predictor "
            "linearly, and that of the noise scale. Compare the model without it, or declare "
            "default priors yourself with `ji.Flat`, `ji.LogFlat` and `ji.jeffreys`."
        )
    return choice


def _choose_for_numpyro(
    name: str, program: functools.partial, keep: Collection[str], latest: list[Choice]
) -> Choice:
    """Under `jit_model_args` or `Predictive` the data cannot be read, so the last choice stands."""
    leaves = jax.tree.leaves((program.args, program.keywords))
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        if latest:
            return latest[0]
        raise ModelError(f"Model {name!r}: default_priors must see the data once outside `jit`.")
    try:
        with fresh_arrays(program) as twin:
            return _choose(name, twin, keep)
    except UnobservedError:
        return latest[0] if latest else Choice((), (), (), (), discrete=False)


def _describe(name: str, choice: Choice) -> str:
    def names(sites: tuple[str, ...]) -> str:
        return listed(sites, _MOST_LISTED)

    changes = {
        "Jeffreys' prior" if choice.discrete else "a flat prior": choice.coefficients,
        "the prior 1/sigma": choice.scales + choice.log_scales,
    }
    given = " and ".join(f"{prior} to {names(sites)}" for prior, sites in changes.items() if sites)
    kept = f", and left {names(choice.kept)} as written" if choice.kept else ""
    return f"In {name!r}, default_priors gave {given}{kept}."
