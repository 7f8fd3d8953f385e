"""Our own code beside what would replace it: python benchmarks/home_made.py [CASE ...]

parts        random streams, variates and small factorisations, beside JAX's, for one element
interpreter  set-up in NumPy, beside compiling it, as whole first calls on ten lengths of data
programs     the same for users' programs, which take many more steps to read
bound        the normal kernel's closed form for one bound, beside the general restriction
"""

import subprocess
import sys
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxintegral as ji
from jaxintegral._families import choose, normal
from jaxintegral._numerics import linalg, streams, variates
from jaxintegral._staging import compiling
from jaxintegral._staging.interpreter import NeedsCompiling

LANES = 2**14


def seconds(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def nanoseconds(function, *arguments):
    program = jax.jit(jax.vmap(function))
    return 1e9 / LANES * min(seconds(lambda: program(*arguments)) for _ in range(8))


def parts():
    jax.config.update("jax_enable_x64", True)
    generator, random = np.random.default_rng(0), jax.random
    ours, theirs = streams.split(np.uint64(0), LANES), random.split(random.key(0), LANES)
    shapes, matrices = generator.uniform(0.5, 30.0, LANES), generator.normal(size=(LANES, 4, 3))
    drawn = {
        "A child key and a uniform draw": (
            lambda key, _: streams.uniform(streams.fold(key, 1)),
            lambda key, _: random.uniform(random.fold_in(key, 1)),
        ),
        "A normal draw": (lambda key, _: variates.normal(key), lambda key, _: random.normal(key)),
        "A log gamma draw": (variates.log_gamma, random.loggamma),
        "A Poisson draw": (variates.poisson, random.poisson),
    }
    times = {
        name: (nanoseconds(first, ours, shapes), nanoseconds(second, theirs, shapes))
        for name, (first, second) in drawn.items()
    }
    factorisations = linalg.triangle, lambda matrix: jnp.linalg.qr(matrix, mode="r")
    times["The triangle of a 4 x 3 matrix"] = [nanoseconds(f, matrices) for f in factorisations]
    for name, (first, second) in times.items():
        print(f"| {name} | {first:.0f} ns | {second:.0f} ns | {first / second:.2f} |")


def _always_compile():
    def refuse(_):
        raise NeedsCompiling

    compiling.Interpreter = refuse


def _ten_lengths(by_formula=True):
    generator = np.random.default_rng(0)
    for length in range(30, 40):
        frame = dict(zip("xy", generator.normal(size=(2, length)), strict=True))
        if by_formula:
            ji.compare_formulas(["y ~ 1", "y ~ x"], frame, tol=0.03)
        else:
            models = {str(k): ji.default_priors(partial(_polynomial, count=k)) for k in (1, 2)}
            ji.compare(models, frame, tol=0.03)


def _polynomial(x, y, count):
    mean = np.vander(x, count) @ numpyro.sample("b", dist.Normal().expand([count]))
    numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", dist.HalfNormal())), obs=y)


def _always_restrict():
    def without_bounds(setting):
        family = normal.recognise(setting)
        return None if family and family.kernel.bounded else family

    choose.RECOGNISERS[choose.RECOGNISERS.index(normal.recognise)] = without_bounds


def _three_signs():
    ji.ttest(ji.datasets.normal_sample(), directional=True)


# What is timed, the change that leaves our code out, and the work.
WHOLE = {
    "interpreter": ("A formula on ten lengths of data", _always_compile, _ten_lengths),
    "programs": ("Users' programs on ten lengths", _always_compile, partial(_ten_lengths, False)),
    "bound": ("The three signs of a normal mean", _always_restrict, _three_signs),
}


def whole(name):
    commands = ([sys.executable, __file__, role, name] for role in ("--with", "--without"))
    (first, ours), (second, theirs) = (
        map(float, subprocess.check_output(c).split()) for c in commands
    )
    cells = f"{first:.1f} s, {ours:.0f} compilations | {second:.1f} s, {theirs:.0f} compilations"
    print(f"| {WHOLE[name][0]} | {cells} | {first / second:.2f} |")


if __name__ == "__main__":
    if sys.argv[1:2] in (["--with"], ["--without"]):
        _, leave_out, work = WHOLE[sys.argv[2]]
        if sys.argv[1] == "--without":
            leave_out()
        events = []
        jax.monitoring.register_event_duration_secs_listener(lambda x, *_, **__: events.append(x))
        print(seconds(work), sum(event.endswith("backend_compile_duration") for event in events))
        sys.exit()
    print("| Case | Ours | The alternative | Ratio |\n" + "| --- " * 4 + "|")
    for case in sys.argv[1:] or ["parts", *WHOLE]:
        parts() if case == "parts" else whole(case)
