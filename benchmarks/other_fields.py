"""Programs from other fields: python benchmarks/other_fields.py [--cap SECONDS] [CASE ...]

Each case of benchmarks/fields is compared under `ji.default_priors` at tol=0.03, and each time is
that of a whole process. A verdict says whether an answer came, and not whether it is right.
Whole messages go to standard error. `--check` only evaluates each program's density in NumPyro.
"""

import argparse
import inspect
import json
import subprocess
import sys
import time
import traceback
from collections import Counter

import numpy as np
from fields import CASES
from numpyro import handlers
from numpyro.infer.util import log_density

VERDICTS = ["clean", "warned", "refused", "crashed", "no answer"]


def case(name):
    models, data = CASES[name](np.random.default_rng(0))
    if not isinstance(models, dict):
        models = {program.__name__: program for program in models}
    return models, data


def check(name):
    import jax

    models, data = case(name)
    for label, program in models.items():
        wanted = {key: data[key] for key in inspect.signature(program).parameters if key in data}
        with jax.enable_x64():
            trace = handlers.trace(handlers.seed(program, 0)).get_trace(**wanted)
            draw = {key: site["value"] for key, site in trace.items() if site["type"] == "sample"}
            density, _ = log_density(program, (), wanted, draw)
            print(f"{name}/{label}: {float(density):.1f} at a draw from the prior")


def compare(name):
    import jaxintegral as ji

    models, data = case(name)
    try:
        models = {label: ji.default_priors(program) for label, program in models.items()}
        result = ji.compare(models, data, tol=0.03)
    except (ji.ModelError, ji.DataError) as error:
        return "refused", "", f"{type(error).__name__}: {error}"
    except Exception as error:
        traceback.print_exc()
        return "crashed", "", f"{type(error).__name__}: {error}"
    print(result, file=sys.stderr)
    samplers = "; ".join(f"{label}: {sampler}" for label, sampler in result.samplers.items())
    return "warned" if result.warnings else "clean", samplers, " ".join(result.warnings)


def process(name, cap):
    command = [sys.executable, __file__, "--compare", name]
    try:
        output = subprocess.check_output(command, text=True, timeout=cap)
    except subprocess.TimeoutExpired:
        return "no answer", "", ""
    except subprocess.CalledProcessError as error:
        return "crashed", "", f"exit status {error.returncode}"
    return json.loads(output.splitlines()[-1])


def cell(text):
    return " ".join(text.split()).replace("|", r"\|")


def table(names, cap):
    print("| Case | Verdict | Seconds | Samplers | Message |")
    print("| --- " * 5 + "|", flush=True)
    tally = Counter()
    for name in names:
        start = time.perf_counter()
        verdict, samplers, message = process(name, cap)
        cells = f"{time.perf_counter() - start:.0f} | {cell(samplers)} | {cell(message[:200])}"
        print(f"| `{name}` | {verdict} | {cells} |", flush=True)
        if message:
            print(f"{name}: {message}", file=sys.stderr)
        tally[verdict] += 1
    print("\n" + ", ".join(f"{tally[verdict]} {verdict}" for verdict in VERDICTS))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="CASE", default=list(CASES))
    parser.add_argument("--cap", type=float, default=60, help="seconds allowed for each case")
    parser.add_argument("--check", action="store_true", help="only evaluate the densities")
    parser.add_argument("--compare", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in CASES]:
        parser.error(f"unknown cases {unknown}; choose from {list(CASES)}")
    if options.compare:
        print(json.dumps(compare(options.compare)))
    elif options.check:
        for name in options.names:
            check(name)
    else:
        table(options.names, options.cap)
