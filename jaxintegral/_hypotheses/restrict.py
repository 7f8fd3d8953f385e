"""A user's program under a hypothesis on its trained sites."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np

from jaxintegral._defaults.wrapping import check_is_program, decided, named_after
from jaxintegral._errors import ModelError, listed
from jaxintegral._hypotheses.program import Restriction, TrainedSite
from jaxintegral._hypotheses.sets import LinearSet, linear_set
from jaxintegral._hypotheses.text import Constraints, Parts, UnknownName, parse
from jaxintegral._inputs.options import Program
from jaxintegral._reading.priors import Flat, Improper
from jaxintegral._reading.reader import Reader
from jaxintegral._reading.trace import Latent, Trace


class _Sites:
    """The elements of a program's trained sites, and deterministic sites linear in those."""

    def __init__(self, trace: Trace) -> None:
        self._trace, touched = trace, trace.uses(trace.keys("factor"))
        pairs = zip(trace.latents, touched, strict=True)
        self.trained = [latent for latent, in_factor in pairs if latent.improper or in_factor]
        self.size = sum(latent.size for latent in self.trained)
        self._shapes = {x.name: x.shape for x in trace.latents} | trace.deterministic_shapes()
        self.spellings = list(self._shapes)

    def _deterministic(self, name: str) -> np.ndarray:
        """As (element, weight), if it is linear."""
        piece, generator = self._trace.piece([("deterministic", name)]), np.random.default_rng(0)
        ends = np.cumsum([latent.size for latent in self.trained])

        def at(x: np.ndarray) -> np.ndarray:
            values = {k.name: v for k, v in zip(self.trained, np.split(x, ends), strict=False)}
            sites = (
                values.get(k.name, generator.random(k.size)).reshape(k.shape)
                for k in self._trace.latents
            )
            return piece.evaluate(*sites)[0].ravel()

        origin, trial = at(np.zeros(self.size)), generator.normal(0.0, 30.0, self.size)
        matrix = np.column_stack([*(at(unit) - origin for unit in np.eye(self.size)), origin])
        if not np.allclose(matrix @ np.append(trial, 1.0), at(trial), 1e-9, 0.0):
            raise UnknownName(f"is not linear: {name!r} is no weighted sum of trained sites.")
        return matrix

    def _matrix(self, name: str) -> np.ndarray:
        owners = np.repeat([x.name for x in self.trained], [x.size for x in self.trained])
        if name in owners:
            return np.eye(self.size, self.size + 1)[owners == name]
        if name in self._trace.deterministic_shapes():
            return self._deterministic(name)
        if name in self._shapes:
            raise UnknownName(
                f"names {name!r}, whose prior is proper. Declare it with `ji.Flat`, or restrict "
                "the program that `ji.default_priors` gives."
            )
        names = listed([latent.name for latent in self.trained], 12) or "none"
        raise UnknownName(f"has the unknown name {name!r}. The trained sites are {names}.")

    def weights(self, parts: Parts) -> np.ndarray:
        (name, index), *others = parts
        if others:
            raise UnknownName("joins two sites with a colon.")
        matrix, shape = self._matrix(name), self._shapes[name]
        if index is None and len(matrix) == 1:
            return matrix[0]
        numbers = [] if index is None else index.split(",")
        if len(numbers) == len(shape) and all(re.fullmatch(r"\s*-?\d+\s*", k) for k in numbers):
            place = [int(k) for k in numbers]
            if all(-length <= k < length for k, length in zip(place, shape, strict=True)):
                return matrix.reshape(*shape, -1)[*place]
        first = name + f"[{', '.join('0' * len(shape))}]" * bool(shape)
        raise UnknownName(f"needs an element of {name!r}, whose shape is {shape}, as in {first}.")


def _described(trace: Trace, latent: Latent) -> TrainedSite:
    site = functools.partial(TrainedSite, latent.name, latent.shape)
    piece, (low, high) = trace.piece([("prior", latent.name)]), map(np.unique, latent.ends)
    alike = latent.joint_support is None and low.size == high.size == 1 and latent.improper
    if not alike or sum(piece.used) > 1:
        return site(None, is_plain=False)
    if not any(piece.used):
        return site(Flat(low[0], high[0]), is_plain=bool(np.isinf([low, high]).all()))

    def log_density(value: jax.Array) -> jax.Array:
        sites = (value + np.zeros(x.shape) for x in trace.latents)
        return piece.function(piece.constants, *sites)[0] / latent.size

    return site(Improper(Flat(low[0], high[0]).support, jnp.vectorize(log_density)), False)


def _check_equalities(text: str, sites: list[TrainedSite], points: LinearSet) -> None:
    """Only under a flat prior is the restriction to a plane free of how that plane is written."""
    owners = np.repeat(np.arange(len(sites)), [site.size for site in sites])
    for row in np.flatnonzero(~points.free):
        weights = points.basis[row]
        sources = owners[points.free][weights != 0]
        is_tie = sources.size == 1 and weights.sum() == 1.0 and not points.origin[row]
        alike = not sources.size or (is_tie and sources[0] == owners[row])
        for site in (sites[number] for number in {owners[row], *sources}):
            if site.prior is None or not (site.is_plain or alike):
                raise ModelError(
                    f"The hypothesis {text!r} has an equality on {site.name!r}, whose prior is not "
                    "flat on the whole line. An equality may only fix elements of such a site or "
                    "tie them together, if they have one prior. Write that model as a program."
                )


def _restriction(text: str, name: str, program: functools.partial) -> Restriction:
    model = functools.partial(program.func, *program.args)
    trace = Reader(name, model, program.keywords).first_trace()
    if trace.hypothesis is not None:
        raise ModelError(f"Model {name!r} is restricted twice. Join the two hypotheses with &.")
    vocabulary = _Sites(trace)
    written = parse(text, vocabulary)
    used = np.vstack([written.equal, written.above])[:, :-1].any(axis=0)
    owners = np.repeat(np.arange(len(vocabulary.trained)), [x.size for x in vocabulary.trained])
    latents = [vocabulary.trained[number] for number in np.unique(owners[used])]
    if looped := [latent.name for latent in latents if latent.looped]:
        raise ModelError(f"The hypothesis {text!r} names {looped[0]!r}, which is drawn in a loop.")
    columns = np.append(np.isin(owners, owners[used]), True)
    kept = Constraints(
        written.equal[:, columns],
        written.above[:, columns],
        written.equal_places,
        written.above_places,
    )
    low, high = (
        np.concatenate([[], *(np.full(x.shape, x.ends[side]).ravel() for x in latents)])
        for side in (0, 1)
    )
    points = linear_set(text, kept, (low, high))
    sites = [_described(trace, latent) for latent in latents]
    _check_equalities(text, sites, points)
    return Restriction(sites, points, trace.jeffreys)


def restrict(model: Program, hypothesis: str) -> Program:
    """A model under linear equalities and inequalities on its trained sites.

    Its default prior is the model's on that set. A site with an equality becomes deterministic,
    and its elements that remain free form a site whose name ends in "_free".

    Args:
        model: A NumPyro program with improper priors, such as `default_priors` gives.
        hypothesis: Text with `<`, `>`, `=`, chains of them, `&`, lists as in `(a, b) > c`, and sums
            with numeric weights. Its names are trained sites or their elements, or deterministic
            sites that are linear in those. It is parsed, never evaluated.

    Returns:
        A program with the same signature, which also runs in NumPyro's own `MCMC`.

    Example:
        >>> import numpyro, numpyro.distributions as dist
        >>> import jaxintegral as ji
        >>> def means(y, g):
        ...     mu = numpyro.sample("mu", ji.Flat().expand([2]))
        ...     numpyro.sample("y", dist.Normal(mu[g], 1.0), obs=y)
        >>> models = {text: ji.restrict(means, text) for text in ("mu[0] = mu[1]", "mu[0] < mu[1]")}
        >>> data = {"y": [0.1, -0.4, 0.2, 3.1, 2.6, 2.9], "g": [0, 0, 0, 1, 1, 1]}
        >>> ji.compare(models, data, tol=0.1).probabilities.idxmax()
        'mu[0] < mu[1]'
    """
    check_is_program("restrict", model)
    if not isinstance(hypothesis, str):
        raise ModelError(f"A hypothesis must be text such as 'b[0] < b[1]', but is {hypothesis!r}.")
    decide = decided(f"restrict({hypothesis!r})", functools.partial(_restriction, hypothesis))

    def wrapped(*args: object, **kwargs: object) -> object:
        program = functools.partial(model, *args, **kwargs)
        return decide(program).run(program)

    return named_after(model, wrapped)
