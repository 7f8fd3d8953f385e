"""Run a program with the priors that were chosen for it, and say what those are."""

from collections.abc import Callable

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from jaxintegral._defaults.choice import Choice
from jaxintegral._errors import listed
from jaxintegral._reading.distributions import Message
from jaxintegral._reading.priors import Flat, LogFlat
from jaxintegral._reading.unconstrained import SUFFIX

_MOST_LISTED = 12


class _Swapped(Messenger):
    """Swaps some sites' priors, and keeps their shapes."""

    def __init__(self, program: Callable[[], object], priors: dict[str, dist.Distribution]) -> None:
        super().__init__(program)
        self.priors = priors

    def process_message(self, message: Message) -> None:
        if message["type"] == "sample" and message["name"] in self.priors:
            written, prior = message["fn"], self.priors[message["name"]]
            batch = written.shape()[: len(written.shape()) - prior.event_dim]
            message["fn"] = prior.expand(batch).to_event(written.event_dim - prior.event_dim)


def supplying(value: Array) -> Callable[..., tuple[None, Array]]:
    """For `handlers.reparam`, which then makes the site deterministic."""
    return lambda *_: (None, value)


def run_with(choice: Choice, program: Callable[[], object]) -> object:
    """A site that loses directions is a function of a smaller one, drawn outside any plate."""
    priors = dict.fromkeys(choice.log_scales, Flat()) | dict.fromkeys(choice.scales, LogFlat())
    rewritten = {}
    for name, (chart, shape, basis) in choice.reduced.items():
        linear = jnp.zeros(len(basis))
        if count := basis.shape[1]:
            linear = basis @ numpyro.sample(name + SUFFIX, Flat().expand([count]).to_event(1))
        rewritten[name] = supplying(chart.value(linear.reshape(shape), jnp))
    swapped = _Swapped(program, priors | choice.priors)
    return handlers.reparam(swapped, rewritten)() if rewritten else swapped()


def describe(name: str, choice: Choice) -> str:
    def names(sites: tuple[str, ...]) -> str:
        return listed(sites, _MOST_LISTED)

    if not choice.replaces:
        return f"In {name!r}, default_priors found no prior to replace, so all stay as written."
    changes = {
        "Jeffreys' prior" if choice.discrete else "a flat prior": choice.coefficients,
        "the prior 1/sigma": choice.scales + choice.log_scales,
    }
    given = " and ".join(f"{prior} to {names(sites)}" for prior, sites in changes.items() if sites)
    kept = f", and left {names(choice.kept)} as written" if choice.kept else ""
    text = f"In {name!r}, default_priors gave {given}{kept}."
    if choice.fixed:
        text += (
            f" It fixed {names(choice.fixed)} at zero in the predictor, where "
            "earlier coefficients already span the same columns."
        )
    return text
