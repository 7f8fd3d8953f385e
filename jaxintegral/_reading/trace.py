"""Run a NumPyro program once, with abstract parameters and the real data.

The data stay NumPy arrays, so a program may call `len(y)` or `np.unique(g)`. This is the only
module that runs a user's program for the engine.
"""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.primitives import Messenger

from jaxintegral._errors import ModelError
from jaxintegral._reading import distributions, supports
from jaxintegral._reading.isolation import validates, validation
from jaxintegral._reading.priors import Flat, ImproperPrior
from jaxintegral._reading.responses import Block, read_block, stage_responses
from jaxintegral._reading.staged import Piece, ancestry, cut, inputs_used, stage

_OFTEN_CONCRETE = ("low", "high", "observed", "floor", "ceiling")
KEY_WORDS = jax.ShapeDtypeStruct((2,), jnp.uint32)

# Set while the engine reads a program, so that `jeffreys` can declare itself and do no more.
current_trace: "contextvars.ContextVar[Trace | None]" = contextvars.ContextVar("trace")


class HasLoops(Exception):
    """The program samples inside `scan` or `cond`, so its sites need values before it runs."""


@dataclass(frozen=True)
class Run:
    """A program with its arguments, and how to run it."""

    name: str
    program: Callable[[], Any]
    eager: bool  # whether JAX computes at once whatever depends on no site
    looped: Mapping[str, tuple[int, ...]] | None  # the shapes of sites inside `scan` or `cond`


@dataclass
class Latent:
    """A latent site as the program declared it."""

    name: str
    shape: tuple[int, ...]
    improper: bool
    joint_support: Any  # the constraint, where it ties elements together
    looped: bool  # whether it is sampled inside `scan` or `cond`
    ends: tuple[Any, Any] = (-np.inf, np.inf)  # set once the trace is settled

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass
class Trace:
    """What one run of a program showed. `outputs` holds jaxpr variables, by meaning."""

    name: str
    latents: list[Latent] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    law: Any = None
    jeffreys: bool = False
    with_priors: bool = True  # False where only the rows and the factors will be looked at
    concrete: dict[Any, Any] = field(default_factory=dict)
    outputs: dict[Any, Any] = field(default_factory=dict)
    closed: Any = None

    def piece(self, outputs: Sequence[Any], *extra_inputs: str) -> Piece:
        """The named outputs as a function of the latent sites, then of any extra inputs."""
        inputs = [("site", latent.name) for latent in self.latents] + list(extra_inputs)
        return cut(self.closed, *([self.outputs[k] for k in keys] for keys in (inputs, outputs)))

    def uses(self, outputs: Sequence[Any]) -> list[bool]:
        """For each latent site, whether the named outputs are computed from it."""
        sites = [self.outputs["site", latent.name] for latent in self.latents]
        needed = ancestry(self.closed, sites, [self.outputs[key] for key in outputs])[1]
        return [site in needed for site in sites]

    def keys(self, kind: str) -> list[Any]:
        return [key for key in self.outputs if key[0] == kind]

    def fixed(self, key: Any) -> np.ndarray | None:
        """The value of an output, or None if it depends on a latent site."""
        if key in self.concrete:
            return np.asarray(self.concrete[key])
        if any(self.uses([key])):
            return None
        return cut(self.closed, [], [self.outputs[key]]).evaluate()[0]


class _Recorder(Messenger):
    """Gives each latent site a value, refuses what cannot be compared, and keeps the sites."""

    def __init__(self, run: Run, value_for: Callable[[dict[str, Any]], Any]) -> None:
        super().__init__()
        self.run, self.value_for = run, value_for
        self.sites: dict[str, dict[str, Any]] = {}

    def refuse(self, message: dict[str, Any], problem: str) -> ModelError:
        return ModelError(f"Model {self.run.name!r}, site {message.get('name')!r}: {problem}")

    def process_message(self, message: dict[str, Any]) -> None:
        kind = message["type"]
        if kind in ("param", "mutable"):
            raise self.refuse(message, f"a `{kind}` has no prior. Use `numpyro.sample`.")
        if kind == "control_flow" and self.run.looped is None:
            raise HasLoops
        if kind == "plate" and message["args"][1] not in (None, message["args"][0]):
            raise self.refuse(message, "subsampling is not supported. Remove `subsample_size`.")
        if kind != "sample":
            return
        if message["scale"] is not None and not _is_one(message["scale"]):
            raise self.refuse(message, "`handlers.scale` and subsampling are not supported.")
        if message["value"] is None:
            _refuse_discrete(self.run.name, message)
            message["value"] = self.value_for(message)

    def postprocess_message(self, message: dict[str, Any]) -> None:
        if message["type"] in ("sample", "deterministic"):
            if message["name"] in self.sites:
                raise self.refuse(message, "two sites have this name.")
            self.sites[message["name"]] = message.copy()


def _is_one(value: Any) -> bool:
    return not isinstance(value, jax.core.Tracer) and bool(np.all(np.equal(value, 1)))


def _refuse_discrete(model: str, message: dict[str, Any]) -> None:
    if message["fn"].support.is_discrete:
        raise ModelError(
            f"Model {model!r}, site {message['name']!r}: discrete latent sites are not supported. "
            "Sum it out, for instance with `MixtureSameFamily`, or pass `obs=` for a response."
        )


def _execute(run: Run, trace: Trace, *outer_first: Any) -> None:
    """Run the program under some handlers."""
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

    def look(origin: Any) -> None:
        inside, sites = set(), handlers.trace()

        def any_value(message: dict[str, Any], looped: bool) -> Any:
            if message["type"] != "sample" or message["value"] is not None:
                return None
            _refuse_discrete(run.name, message)
            if looped:
                inside.add(message["name"])
            return jnp.broadcast_to(origin, _site_shape(message))

        # `substitute` follows the program into its loops; outside them the inner handler is first.
        in_loops = handlers.substitute(substitute_fn=functools.partial(any_value, looped=True))
        elsewhere = _OutsideLoops(functools.partial(any_value, looped=False))
        _execute(run, Trace(run.name), sites, in_loops, elsewhere)
        shapes.update({k: jnp.shape(v["value"]) for k, v in sites.trace.items() if k in inside})

    jax.make_jaxpr(look)(jax.ShapeDtypeStruct((), jnp.float64))
    return shapes


class _OutsideLoops(Messenger):
    """Substitutes as `handlers.substitute` does, but is not carried into `scan` or `cond`."""

    def __init__(self, value_for: Callable[[dict[str, Any]], Any]) -> None:
        super().__init__()
        self.value_for = value_for

    def process_message(self, message: dict[str, Any]) -> None:
        if (value := self.value_for(message)) is not None:
            message["value"] = value


def _site_shape(message: dict[str, Any]) -> tuple[int, ...]:
    return message["fn"].shape(message["kwargs"].get("sample_shape", ()))


def _record(trace: Trace, recorder: _Recorder, placeholders: Any, y: Any, key: Any) -> dict:
    """Sort the sites by their meaning, and return every quantity that may be needed later."""
    found: dict[Any, Any] = {"y": y, "key": key}
    observed = []
    for name, site in recorder.sites.items():
        if site["type"] == "deterministic":
            if isinstance(site["value"], jax.Array | np.ndarray | np.number | float | int):
                found["deterministic", name] = site["value"]
            continue
        law, value = site["fn"], site["value"]
        inner = distributions.unwrap(law)
        masked = isinstance(inner, dist.MaskedDistribution)
        if trace.with_priors and validates():
            found |= _argument_checks(name, law)
        if name in placeholders:
            support = distributions.base_support(law.support)
            if masked and trace.with_priors and not _masks_all(inner):
                raise recorder.refuse(site, "masks are not supported, except `.mask(False)`.")
            joint_support = support if support.event_dim else None
            improper, looped = distributions.is_improper(law), name in (recorder.run.looped or ())
            shape = placeholders[name].shape
            trace.latents.append(Latent(name, shape, improper, joint_support, looped))
            found["site", name] = placeholders[name]
            if trace.with_priors:
                found["prior", name] = _total_log_prob(law, value)
                found["low", name], found["high", name] = _ends(recorder, site)
        elif not site["is_observed"]:
            continue  # a parameter that `handlers.substitute` has fixed
        elif masked:
            raise recorder.refuse(site, "masks are not supported. Remove the masked rows instead.")
        elif isinstance(inner, dist.Unit):
            found["factor", name] = _total_log_prob(law, value)
        else:
            _ends(recorder, site)
            block, found["observed", name] = read_block(trace.name, name, law, value)
            trace.blocks.append(block)
            observed.append(inner)
    if not observed:
        hint = (
            "A likelihood written as a `factor` cannot simulate training samples: use"
            if any(key[0] == "factor" for key in found)
            else "Check that the data hold the response, and use"
        )
        raise ModelError(
            f"Model {trace.name!r} has no observed site. {hint} `numpyro.sample(..., obs=y)`."
        )
    values = [found["observed", block.name] for block in trace.blocks]
    trace.law, staged = stage_responses(trace.blocks, observed, values, y, key)
    return found | staged


def _total_log_prob(law: Any, value: Any) -> Any:
    inner = distributions.unwrap(law)
    if type(inner) in (Flat, dist.ImproperUniform):
        return 0.0
    # Where the declared support is the true one, the site's bounds already do the work of a mask.
    plain = isinstance(inner, ImproperPrior) or type(inner).__module__ == dist.Normal.__module__
    with validation(False) if plain else contextlib.nullcontext():
        terms = law.log_prob(value)
    return jnp.sum(terms) if jnp.ndim(terms) else terms


def _ends(recorder: _Recorder, site: dict[str, Any]) -> tuple[Any, Any]:
    try:
        return supports.ends(site["fn"])
    except ModelError as error:
        raise recorder.refuse(site, str(error)) from None


def _argument_checks(site: str, law: Any) -> dict[Any, Any]:
    """For each argument that NumPyro could not validate, its verdict, or a simplex's total."""
    found = {}
    for part in distributions.parts(law):
        for argument, constraint in part.arg_constraints.items():
            value = vars(part).get(argument)
            if isinstance(value, jax.core.Tracer) and not constraints.is_dependent(constraint):
                where = site, type(part).__name__, argument
                if isinstance(constraint, type(constraints.simplex)):
                    found["total", *where] = jnp.sum(value, axis=-1)
                found["valid", *where] = jnp.all(constraint(value))
    return found


def _masks_all(masked: Any) -> bool:
    """`.mask(False)` has no public flag, but alone gives a log density that ignores its value."""
    example = jax.ShapeDtypeStruct(masked.shape(), jnp.float64)
    return not any(inputs_used(masked.log_prob, example))


def trace_once(run: Run, with_priors: bool) -> Trace:
    trace = Trace(run.name, with_priors=with_priors)
    keys: list[Any] = []

    def record(origin: Any, y: Any, key: Any) -> list[Any]:
        placeholders: dict[str, Any] = {}

        def placeholder(name: str, shape: tuple[int, ...]) -> Any:
            # A fresh variable, at which the jaxpr is later cut.
            value = jax.lax.broadcast(origin, shape) if shape else jax.lax.neg(origin)
            return placeholders.setdefault(name, value)

        recorder = _Recorder(run, lambda site: placeholder(site["name"], _site_shape(site)))
        looped = {name: placeholder(name, shape) for name, shape in (run.looped or {}).items()}
        _execute(run, trace, recorder, handlers.substitute(data=looped))
        found = _record(trace, recorder, placeholders, y, key)
        for label, value in found.items():
            if label[0] in _OFTEN_CONCRETE and not isinstance(value, jax.core.Tracer):
                trace.concrete[label] = value
                if label[0] not in ("floor", "ceiling") or trace.law is not None:
                    continue
            keys.append(label)
        return [found[label] for label in keys]

    scalar = jax.ShapeDtypeStruct((), jnp.float64)
    trace.closed = jax.make_jaxpr(record)(scalar, scalar, KEY_WORDS)
    trace.outputs = dict(zip(keys, trace.closed.jaxpr.outvars, strict=True))
    return trace


def trace_prior_sampler(run: Run, latents: Sequence[Latent], given: Collection[str]) -> Piece:
    """Every site as a function of the two words of a key, then of the sites in `given`."""
    shapes = {latent.name: latent.shape for latent in latents if latent.name in given}

    def draw_all(words: Any, *values: Any) -> list[Any]:
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        drawn = dict(zip(shapes, values, strict=True))

        def draw(message: dict[str, Any]) -> Any:
            if message["name"] not in drawn:
                shape = message["kwargs"].get("sample_shape", ())
                value = message["fn"].sample(jax.random.fold_in(key, len(drawn)), shape)
                drawn[message["name"]] = value.astype(jnp.float64)
            return drawn[message["name"]]

        recorder = _Recorder(run, draw)
        in_loops = handlers.seed(rng_seed=jax.random.fold_in(key, len(latents)))
        inner = [in_loops, handlers.substitute(data=dict(drawn))] if run.looped else []
        _execute(run, Trace(run.name), recorder, *inner)
        return [recorder.sites[x.name]["value"].reshape(x.shape).astype(float) for x in latents]

    return stage(
        draw_all, KEY_WORDS, *(jax.ShapeDtypeStruct(s, jnp.float64) for s in shapes.values())
    )
