"""NumPy gives what XLA gives, also at the edges where their habits differ."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax

from jaxintegral._staging import compiling
from jaxintegral._staging.interpreter import Interpreter, NeedsCompiling
from jaxintegral._staging.lapack import without_deadlock

EDGES = np.array(
    [-np.inf, -1e300, -7.5, -2.0, -0.5, 0.0, 0.3, 1.0, 2.5, 40.0, 1e300, np.inf, np.nan]
)
BLOCK = np.random.default_rng(0).normal(size=(3, 4, 5))
CODES = np.array([[0, 2, -1], [7, -9, 1]])
WHOLE = np.array([-7, -1, 0, 2, 9])

UNARY = """abs acos asin asinh atan atanh ceil cos cosh exp exp2 expm1 floor log log1p sign sin sinh
sqrt square tan tanh neg is_finite logistic lgamma digamma erf erfc rsqrt stop_gradient"""
BINARY = "add sub mul div pow max min eq ne ge gt le lt rem"
CASES = {
    "unary": (lambda x: [getattr(lax, name)(x) for name in UNARY.split()], EDGES),
    "binary": (
        lambda x: [getattr(lax, name)(x[:, None], x[None]) for name in BINARY.split()],
        EDGES,
    ),
    "integers": (
        lambda k: [k // 2, k % -3, lax.div(k, -2), k**2, ~k, k & 3, k | 4, k ^ 5, jnp.sign(k)],
        WHOLE,
    ),
    "casts": (lambda x: [x.astype(kind) for kind in ("int32", "int64", bool, "float32")], EDGES),
    "choices": (
        lambda x: [
            jnp.where(x > 0, x, 2.0),
            lax.clamp(-1.0, x, 1.0),
            lax.select_n(jnp.arange(x.size) % 3, x, -x, x * x),
            (x > 0) + (x > 1),
            x**-2,
        ],
        EDGES,
    ),
    "shapes": (
        lambda x: [
            *jnp.split(x, [1, 3], 2),
            *jnp.unstack(x, axis=1),
            jnp.stack([x, -x], 1),
            jnp.concatenate([x, x], 2),
            x.T.reshape(10, 6),
            x[::-1, 1, 1:4:2],
            lax.reshape(x, (12, 5), (1, 0, 2)),
            lax.dynamic_slice(x, (2, 3, -1), (2, 2, 2)),
            jnp.broadcast_to(x[:, :1], (2, 3, 4, 5)),
        ],
        BLOCK,
    ),
    "reductions": (
        lambda x: [
            *(reduce(x, (0, 2)) for reduce in (jnp.sum, jnp.max, jnp.min, jnp.prod)),
            jnp.all(x > -1, 1),
            jnp.any(x > 1),
            lax.cumsum(x, 1),
            lax.cumsum(x, 2, reverse=True),
        ],
        BLOCK,
    ),
    "products": (
        lambda x: [
            x @ x[0, 0],
            jnp.einsum("ijk,ilk->ijl", x, x),
            jnp.einsum("ijk,ljm->jmkil", x, x),
            jax.vmap(jnp.dot, (2, 2))(x, x.swapaxes(0, 1)),
        ],
        BLOCK,
    ),
    "lookups": (
        lambda x: [
            x[CODES],
            x[:, CODES],
            x[CODES, 1:3, CODES],
            jnp.take(x, CODES, 2),
            jnp.take_along_axis(x[:2, :, 0], CODES, 1),
            jax.vmap(lambda part, codes: part[codes], (1, 0))(x[:, :2], CODES),
            jax.vmap(lambda start: lax.dynamic_slice_in_dim(x, start, 2, 1))(WHOLE),
        ],
        BLOCK,
    ),
    "updates": (
        lambda x: [
            x.at[1].set(2.0),
            x.at[:, np.array([3, 9, 0]), 1:3].set(x[:, :3, :2]),
            x.at[CODES].add(x[0]),
            x.at[CODES, 2].add(1.0, mode="clip"),
            jax.vmap(lambda part, codes: part.at[codes].add(1.0))(x[:2], CODES),
        ],
        BLOCK,
    ),
    "derivatives": (lambda x: jax.jvp(lambda x: jax.nn.softplus(x) * x, (x,), (x,)), BLOCK),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", CASES)
def test_it_agrees_with_xla(name):
    function, argument = CASES[name]
    with jax.enable_x64(True):
        expected = jax.jit(function)(argument)
        found = Interpreter(jax.make_jaxpr(function)(argument))([argument])
    for number, (ours, theirs) in enumerate(zip(found, expected, strict=True)):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-300, err_msg=str(number))


def test_a_loop_is_compiled_instead():
    def doubled(x):
        return lax.fori_loop(0, 5, lambda _, x: 2 * x, x)

    with pytest.raises(NeedsCompiling):
        Interpreter(jax.make_jaxpr(doubled)(1.0))
    assert compiling.interpreted()(doubled)(np.float32(1.5)) == 48


def test_only_the_latest_programs_are_kept(monkeypatch):
    monkeypatch.setattr(compiling, "MOST_PROGRAMS", 2)
    monkeypatch.setattr(compiling, "_COMPILED", compiling._Programs())
    traced = []

    @compiling.compiled()
    def total(x):
        traced.append(x.size)
        return x.sum()

    assert [total(np.ones(size)) for size in (1, 2, 1, 3, 1, 2)] == [1, 2, 1, 3, 1, 2]
    assert traced == [1, 2, 3, 2]


def test_a_batch_of_factorisations_goes_to_lapack_one_matrix_at_a_time():
    def log_density(root, x):
        law = dist.MultivariateNormal(covariance_matrix=root @ root.T + jnp.eye(3))
        return law.log_prob(x)

    function = jax.vmap(jax.value_and_grad(log_density))
    generator = np.random.default_rng(0)
    inputs = generator.normal(size=(5, 3, 3)), generator.normal(size=(5, 3))
    with jax.enable_x64(True):
        safe = without_deadlock(jax.jit, "cpu", function, *inputs)
        for found, expected in zip(safe(*inputs), function(*inputs), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-10)
        programs = [own.lower(*inputs).as_text() for own in (safe, jax.jit(function))]
    calls = [[line for line in text.splitlines() if "@lapack" in line] for text in programs]
    assert calls[0] and not any("5x3x" in line for line in calls[0])
    assert any("5x3x" in line for line in calls[1])
