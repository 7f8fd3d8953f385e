"""A comparison beside a fit of the same models: python benchmarks/against_fit.py [CASE ...]

Each time is that of a whole process. The fit is NumPyro's NUTS, with 1,000 + 4,000 draws for each
model. The programs use the package's priors, so both processes import it.
"""

import inspect
import resource
import subprocess
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

EVERYDAY = [
    *("section_4", "nuisance/errors", "nuisance/proper_scale", "censored/gehan", "kidiq"),
    *("gamma", "beta", "negative_binomial", "select_distribution"),
]
# These are fitted under their written priors, and compared under default ones at tol=0.03.
ANY_LAW = [
    *("laws/ordinal", "laws/inflated", "laws/counts_with_effects", "laws/student_with_effects"),
    *("vectors/correlation", "vectors/trend"),
]
ORDINARY = [
    *("two_indices", "zero_sum", "categorical", "beta_binomial", "hurdle", "free_logits"),
    *("marginal_process", "latent_process", "local_level", "michaelis_menten", "growth", "crossed"),
]


def case(name):
    import any_law
    import cases
    import dispersed_models as dispersed
    import everyday
    import numpy as np
    import numpyro.distributions as dist
    import ordinary_programs

    from jaxintegral import default_priors
    from jaxintegral._analyses.distribution import _GROUPS, _program

    match name:
        case "section_4":
            return cases.case("normal/0.05")
        case "gamma":
            return dispersed.nested(dispersed.gamma), dispersed.trees()
        case "beta":
            return dispersed.nested(dispersed.beta), dispersed.food()
        case "negative_binomial":
            prior = dist.Gamma(2.0, 0.1)
            return dispersed.nested(dispersed.negative_binomial, prior=prior), dispersed.quine()
        case "select_distribution":
            models = {family: _program(family) for family in _GROUPS["positive"]}
            return models, {"y": np.random.default_rng(0).gamma(3.0, 2.0, 100)}
    if name in ordinary_programs.CASES:
        models, data = ordinary_programs.CASES[name]()
        return {key: default_priors(model) for key, model in models.items()}, data
    return (any_law if name in ANY_LAW else everyday).case(name)


def compare(name):
    import jax

    import jaxintegral as ji

    compiling = []

    def listen(event, seconds, **_):
        compiling.append(seconds * event.endswith(("mlir_module_duration", "compile_duration")))

    jax.monitoring.register_event_duration_secs_listener(listen)
    models, data = case(name)
    if name == "select_distribution":
        result = ji.select_distribution(data["y"])
    else:
        tol = 0.01 if name == "section_4" else 0.02 if name in EVERYDAY else 0.03
        result = ji.compare(models, data, tol=tol)
    warned = " (with a warning)" * bool(result.warnings)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{sum(compiling):.1f} s | {peak:,.0f} MB{warned}")


def fit(name):
    import jax
    import numpy as np
    from numpyro.infer import MCMC, NUTS, init_to_uniform

    models, data = case(name)
    # From NumPyro's usual starts, the mean of the beta regression rounds to one.
    start = init_to_uniform(radius=0.01 if name == "beta" else 2.0)
    for program in models.values():
        program = program if name in EVERYDAY else program.__wrapped__
        wanted = [key for key in inspect.signature(program).parameters if key in data]
        kernel = NUTS(program, init_strategy=start)
        run = MCMC(kernel, num_warmup=1000, num_samples=4000, progress_bar=False)
        run.run(jax.random.key(0), **{key: np.asarray(data[key]) for key in wanted})
        jax.block_until_ready(run.get_samples())


def process(role, name):
    start = time.perf_counter()
    output = subprocess.check_output([sys.executable, __file__, role, name], text=True)
    return time.perf_counter() - start, output.strip()


if __name__ == "__main__":
    roles = {"--compare": compare, "--fit": fit}
    if sys.argv[1:] and sys.argv[1] in roles:
        roles[sys.argv[1]](sys.argv[2])
        sys.exit()
    print("| Case | Ours | Compiling, all threads | Peak memory | A fit | Ratio |")
    print("| --- " * 6 + "|")
    for name in sys.argv[1:] or [*EVERYDAY, *ANY_LAW, *ORDINARY]:
        (ours, profile), (plain, _) = (process(role, name) for role in roles)
        cells = f"{ours:.1f} s | {profile} | {plain:.1f} s | {ours / plain:.2f}"
        print(f"| `{name}` | {cells} |", flush=True)
