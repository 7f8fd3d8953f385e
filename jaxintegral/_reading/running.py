"""Run a user's program under the engine's handlers, which give each latent site its value.

The data stay NumPy arrays, so a program may call `len(y)` or `np.unique(g)`.
"""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.primitives import Messenger, apply_stack

from jaxintegral._errors import ModelError
from jaxintegral._reading import distributions, supports
from jaxintegral._reading.distributions import Message
from jaxintegral._reading.enumeration import Discrete, Values, log_summed
from jaxintegral._reading.exact import exact
from jaxintegral._reading.trace import KEY_WORDS, Latent, Trace
from jaxintegral._staging.staged import Piece, inputs_used, stage

# Set while the engine reads a program, so that `jeffreys` can declare itself and do no more.
current_trace: "contextvars.ContextVar[Trace | None]" = contextvars.ContextVar("trace")


_ONLY_ASKS = "jaxintegral: only asks"
_Condition = Mapping[str, ArrayLike] | Callable[[Message], ArrayLike | None]
Describe = Callable[[dist.Distribution], Sequence[ArrayLike]]


class HasLoops(Exception):
    """The program samples inside `scan` or `cond`, so its sites need values before it runs."""


@dataclass(frozen=True)
class Run:
    """A program with its arguments, and how to run it."""

    name: str
    program: Callable[[], object]
    eager: bool  # whether JAX computes at once whatever depends on no site
    looped: Mapping[str, tuple[int, ...]] | None  # the shapes of sites inside `scan` or `cond`
    whole: bool  # whether to read one likelihood, and no rows
    describe: Describe | None  # further outputs for each observed site
    decided: dict[str, Any]  # what wrappers worked out on the first run, for the later ones


class Recorder(Messenger):
    """Gives each latent site a value, refuses what cannot be compared, and keeps the sites."""

    def __init__(
        self, run: Run, value_for: Callable[[Message], Array], chosen: Values | None = None
    ) -> None:
        super().__init__()
        self.run, self.value_for, self.chosen = run, value_for, chosen or {}
        self.sites: dict[str, Message] = {}
        self.discrete: dict[str, Discrete] = {}  # at their `chosen` values, or else their first
        self.unmasked: list[str] = []  # they keep their law as a prior, which the likelihood undoes

    def refuse(self, message: Message, problem: str) -> ModelError:
        return ModelError(f"Model {self.run.name!r}, site {message.get('name')!r}: {problem}")

    def process_message(self, message: Message) -> None:
        kind = message["type"]
        if kind in ("param", "mutable"):
            raise self.refuse(message, f"a `{kind}` has no prior. Use `numpyro.sample`.")
        if kind == "control_flow" and self.run.looped is None and _ONLY_ASKS not in message:
            raise HasLoops
        if kind == "plate" and message["args"][1] not in (None, message["args"][0]):
            raise self.refuse(message, "subsampling is not supported. Remove `subsample_size`.")
        if kind != "sample":
            return
        weighs_likelihood = self.run.whole and message["is_observed"]
        if not (message["scale"] is None or _is_one(message["scale"]) or weighs_likelihood):
            raise self.refuse(message, "`handlers.scale` and subsampling are not supported.")
        message["fn"] = exact(supports.with_whole_mixture(message["fn"]))
        if message["value"] is None and self.run.whole and _can_enumerate(message["fn"]):
            site = self.discrete[message["name"]] = Discrete.of(message["fn"], site_shape(message))
            message["value"] = self.chosen.get(message["name"], site.at(0))
        if message["value"] is None:
            _refuse_discrete(self.run.name, message)
            self._check_has_coordinates(message)
            if self.run.whole and self._completes_a_response(message["name"]):
                # Its masked elements are never used, so they may keep their law.
                masked = distributions.unwrap(message["fn"])
                message["fn"] = masked.base_dist.expand(message["fn"].batch_shape)
            elif self.run.whole and (law := distributions.under_a_full_mask(message["fn"])):
                message["fn"] = law
                self.unmasked.append(message["name"])
            message["value"] = self.value_for(message)

    def _check_has_coordinates(self, message: Message) -> None:
        support = distributions.base_support(message["fn"].support)
        try:
            if support.event_dim:
                biject_to(support)
        except NotImplementedError:
            raise self.refuse(
                message,
                f"NumPyro has no free coordinates for its support, {support}. Write it as a "
                "function of an unconstrained site, as `handlers.reparam` does for a "
                "`ProjectedNormal` with `ProjectedNormalReparam()`.",
            ) from None

    def _completes_a_response(self, name: str) -> bool:
        """Whether the site is the missing part that `obs_mask` adds."""
        return name.endswith("_unobserved") and name.replace("_unobs", "_obs") in self.sites

    def postprocess_message(self, message: Message) -> None:
        if message["type"] in ("sample", "deterministic"):
            if message["name"] in self.sites:
                raise self.refuse(message, "two sites have this name.")
            self.sites[message["name"]] = message.copy()


def _is_one(value: ArrayLike) -> bool:
    return not isinstance(value, jax.core.Tracer) and bool(np.all(np.equal(value, 1)))


def _can_enumerate(law: dist.Distribution) -> bool:
    if not law.has_enumerate_support or law.event_shape or distributions.is_improper(law):
        return False
    try:
        law.enumerate_support(expand=False)
    except NotImplementedError:  # the support varies
        return False
    return True


def _refuse_discrete(model: str, message: Message) -> None:
    if isinstance(distributions.unwrap(message["fn"]), dist.Delta):
        raise ModelError(
            f"Model {model!r}, site {message['name']!r}: a `Delta` has no density. Use the value "
            "itself, or `numpyro.deterministic`."
        )
    if distributions.has_atoms(message["fn"]):
        raise ModelError(
            f"Model {model!r}, site {message['name']!r}: its prior gives one value a probability "
            "and the others a density, which no integrator here can follow. Write a model for "
            "each part, and weight them with `prior_probs`."
        )
    if message["fn"].support.is_discrete:
        raise ModelError(
            f"Model {model!r}, site {message['name']!r}: a discrete latent site is summed out only "
            "if every model is proper, and it has a few fixed values, no mask and no `scan` around "
            "it. Sum it out yourself, for instance with `MixtureSameFamily`, or pass `obs=` for a "
            "response."
        )


def conditions_around() -> list[_Condition]:
    """The data or the function of each enclosing `handlers.condition`, the innermost first.

    They announce themselves to NumPyro's control flow, so this asks as `scan` does.
    """
    announced: list[tuple[str, _Condition]] = []
    keywords = {"rng_key": 0, "substitute_stack": announced}
    message = {"type": "control_flow", "args": (), "kwargs": keywords, "value": ()}
    apply_stack(message | {"fn": None, _ONLY_ASKS: True})
    return [given for handler, given in announced if handler == "condition"]


def execute(run: Run, trace: Trace, *outer_first: Messenger) -> None:
    """Run the program under some handlers."""
    trace.decided = run.decided
    token = current_trace.set(trace)
    try:
        with contextlib.ExitStack() as stack:
            if run.eager:
                stack.enter_context(jax.ensure_compile_time_eval())
            for handler in outer_first:
                stack.enter_context(handler)
            run.program()
    finally:
        current_trace.reset(token)


def find_looped_sites(run: Run) -> dict[str, tuple[int, ...]]:
    """The shape, over all steps, of each latent site that is sampled inside `scan` or `cond`."""
    shapes: dict[str, tuple[int, ...]] = {}

    def look(origin: Array) -> None:
        inside, sites = set(), handlers.trace()

        def any_value(message: Message, looped: bool) -> Array | None:
            if message["type"] != "sample" or message["value"] is not None:
                return None
            _refuse_discrete(run.name, message)
            if looped:
                inside.add(message["name"])
            return jnp.broadcast_to(origin, site_shape(message))

        # `substitute` follows the program into its loops; outside them the inner handler is first.
        in_loops = handlers.substitute(substitute_fn=functools.partial(any_value, looped=True))
        elsewhere = _OutsideLoops(functools.partial(any_value, looped=False))
        execute(run, Trace(run.name), sites, in_loops, elsewhere)
        shapes.update({k: jnp.shape(v["value"]) for k, v in sites.trace.items() if k in inside})

    jax.eval_shape(look, jax.ShapeDtypeStruct((), jnp.float64))
    return shapes


class _OutsideLoops(Messenger):
    """Substitutes as `handlers.substitute` does, but is not carried into `scan` or `cond`."""

    def __init__(self, value_for: Callable[[Message], Array | None]) -> None:
        super().__init__()
        self.value_for = value_for

    def process_message(self, message: Message) -> None:
        if (value := self.value_for(message)) is not None:
            message["value"] = value


def site_shape(message: Message) -> tuple[int, ...]:
    return message["fn"].shape(message["kwargs"].get("sample_shape", ()))


def _rerun(run: Run, values: Mapping[str, Array], chosen: Values | None = None) -> Recorder:
    recorder = Recorder(run, lambda site: values[site["name"]], chosen)
    looped = {name: values[name] for name in run.looped or ()}
    execute(run, Trace(run.name), recorder, handlers.substitute(data=looped))
    return recorder


def _log_prob(site: Message) -> Array:
    law, value = site["fn"], jnp.asarray(site["value"])
    if value.size == math.prod(law.shape()):  # a column stands for a vector
        value = value.reshape(law.shape())
    if isinstance(distributions.unwrap(law), dist.CategoricalProbs | dist.CategoricalLogits):
        value = value.astype(int)
    return law.log_prob(value) * (1.0 if site["scale"] is None else site["scale"])


def reads_discrete(recorder: Recorder, values: Mapping[str, Array], name: str) -> bool:
    """Whether a latent site's prior, or a deterministic site, changes with a discrete one."""

    def output(*chosen: Array) -> Array:
        site = _rerun(
            recorder.run, values, dict(zip(recorder.discrete, chosen, strict=True))
        ).sites[name]
        return _log_prob(site) if site["type"] == "sample" else jnp.asarray(site["value"])

    first = [site.at(0) for site in recorder.discrete.values()]
    return bool(first) and any(inputs_used(output, *first))


def summed_likelihood(recorder: Recorder, values: Mapping[str, Array]) -> tuple[Array, Array]:
    """As `log_summed`, for the discrete sites that a run has met."""

    def terms_at(chosen: Values) -> Values:
        return {
            name: _log_prob(site)
            for name, site in _rerun(recorder.run, values, chosen).sites.items()
            if site["type"] == "sample" and (site["is_observed"] or name in chosen)
        }

    return log_summed(recorder.run.name, recorder.discrete, terms_at)


def sample_sites(run: Run, values: Mapping[str, Array]) -> dict[str, Message]:
    """The sample sites of a run at some values of the latent ones."""
    return {k: site for k, site in _rerun(run, values).sites.items() if site["type"] == "sample"}


def log_densities(run: Run, values: Mapping[str, Array]) -> list[Array]:
    """The log density of the sites in `values`, and that of the observations and factors.

    Each is a pair: the sum of NumPyro's terms, and the sum of their sizes.
    """
    recorder = _rerun(run, values)
    likelihood = [summed_likelihood(recorder, values)[0]] if recorder.discrete else []
    likelihood += [-_log_prob(recorder.sites[name]) for name in recorder.unmasked]
    priors = []
    for name, site in recorder.sites.items():
        if site["type"] == "sample" and name in values:
            priors.append(_log_prob(site))
        elif site["type"] == "sample" and site["is_observed"] and not recorder.discrete:
            likelihood.append(_log_prob(site))
    return [
        sum((jnp.stack([jnp.sum(x), jnp.sum(jnp.abs(x))]) for x in terms), jnp.zeros(2))
        for terms in (priors, likelihood)
    ]


def trace_prior_sampler(run: Run, latents: Sequence[Latent], given: Collection[str]) -> Piece:
    """Every site as a function of the two words of a key, then of the sites in `given`."""
    shapes = {latent.name: latent.shape for latent in latents if latent.name in given}

    def draw_all(words: Array, *values: Array) -> list[Array]:
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        drawn = dict(zip(shapes, values, strict=True))

        def draw(message: Message) -> Array:
            if message["name"] not in drawn:
                shape = message["kwargs"].get("sample_shape", ())
                value = message["fn"].sample(jax.random.fold_in(key, len(drawn)), shape)
                drawn[message["name"]] = jnp.asarray(value, jnp.float64)
            return drawn[message["name"]]

        recorder = Recorder(run, draw)
        in_loops = handlers.seed(rng_seed=jax.random.fold_in(key, len(latents)))
        inner = [in_loops, handlers.substitute(data=dict(drawn))] if run.looped else []
        execute(run, Trace(run.name), recorder, *inner)
        return [recorder.sites[x.name]["value"].reshape(x.shape).astype(float) for x in latents]

    examples = (jax.ShapeDtypeStruct(shape, jnp.float64) for shape in shapes.values())
    return stage(draw_all, KEY_WORDS, *examples)
