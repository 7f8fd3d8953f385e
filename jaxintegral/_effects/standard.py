"""Rewrite normal sites as functions of standard normal ones, so that all spellings read alike."""

from collections.abc import Callable, Collection, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from jaxintegral._inputs.options import Program
from jaxintegral._reading.distributions import Message, unwrap

_NAME, _SUFFIX = "jaxintegral: name", " (standard)"


def _from_standard(law: dist.Distribution) -> Callable[[Array], Array] | None:
    """The map that takes standard normal draws to draws of `law`, if it is normal at heart."""
    law = unwrap(law)
    if type(law) is dist.Normal:
        return lambda draws: law.loc + law.scale * draws
    if type(law) is dist.MultivariateNormal:
        return lambda draws: law.loc + jnp.einsum("...ij,...j->...i", law.scale_tril, draws)
    if type(law) is dist.GaussianRandomWalk:
        return lambda draws: jnp.asarray(law.scale)[..., None] * jnp.cumsum(draws, axis=-1)
    transformed = type(law) in (dist.TransformedDistribution, dist.LogNormal)
    if transformed and (base := _from_standard(law.base_dist)):
        return lambda draws: dist.transforms.ComposeTransform(law.transforms)(base(draws))
    return None


def _is_standard(law: dist.Distribution) -> bool:
    law = unwrap(law)
    if type(law) is not dist.Normal or any(
        isinstance(value, jax.core.Tracer) for value in (law.loc, law.scale)
    ):
        return False
    return bool(np.all(np.equal(law.loc, 0)) and np.all(np.equal(law.scale, 1)))


class _KeepsNames(Messenger):
    """A site that is added inside `handlers.scope` would get its prefix a second time."""

    def process_message(self, message: Message) -> None:
        if name := message.get("infer", {}).get(_NAME):
            message["name"] = name


class _Computed(Messenger):
    """Sites that a loop computed from standard ones, which NumPyro reports as if it drew them."""

    def __init__(self, names: Collection[str]) -> None:
        super().__init__()
        self._names = names

    def process_message(self, message: Message) -> None:
        if message["type"] == "sample" and message["name"] in self._names:
            message["type"] = "deterministic"


class Standardised:
    """A program in which each of the named sites, if it is normal, is a standard one rescaled.

    Attributes:
        standard: After a run, the name of the standard normal site behind each of those.
    """

    def __init__(
        self, program: Program, names: Collection[str], looped: Mapping[str, tuple[int, ...]]
    ) -> None:
        """`looped` has the shapes, over all steps, of those that are sampled inside `scan`."""
        self._program, self._names, self._looped = program, set(names) - set(looped), looped
        self.standard: dict[str, str] = {}

    def __call__(self, **arguments: object) -> object:
        draws = {
            name: numpyro.sample(name + _SUFFIX, dist.Normal().expand(shape).to_event(len(shape)))
            for name, shape in self._looped.items()
        }
        rescaled: set[str] = set()

        def for_every_step(site: Message) -> Array | None:
            """Only `substitute` follows a program into its loops. It picks the step's own value."""
            name = site["name"]
            if site["type"] != "sample" or name not in draws:
                return None
            if (rescale := _from_standard(site["fn"])) is None:
                return None
            rescaled.add(name)
            self.standard[name] = name + _SUFFIX
            return rescale(draws[name])

        with _KeepsNames(), handlers.substitute(substitute_fn=for_every_step), _Computed(rescaled):
            return handlers.reparam(self._program, self._rewriting)(**arguments)

    def _rewriting(self, site: Message) -> Callable[..., tuple[None, Array]] | None:
        name, law = site["name"], site["fn"]
        if name not in self._names or (rescale := _from_standard(law)) is None:
            return None
        if _is_standard(law):
            self.standard[name] = name
            return None
        self.standard[name] = standard = name + _SUFFIX
        unit = dist.Normal().expand(law.shape()).to_event(law.event_dim)
        shape, infer = site["kwargs"].get("sample_shape", ()), {_NAME: standard}
        return lambda *_: (None, rescale(numpyro.sample(standard, unit, None, None, shape, infer)))
