"""Variable selection among ten predictors, timed beside BayesFactor::regressionBF.

    python benchmarks/selection.py

Each data set is analysed in a fresh process, so our time includes all compilation. Neither time
includes loading the package. Many strong effects are the hard case: the probable models then have
the most skewed weights.
"""

import io
import shutil
import subprocess
import sys
import time

import numpy as np
import pandas as pd

ROWS = 50
SLOPES = {
    "three weak effects": [0.8, 0.5, 0.3, 0, 0, 0, 0, 0, 0, 0],
    "eight effects, six strong": [2, 2, 1.5, 1, 1, 0.7, 0.4, 0.3, 0, 0],
}
REGRESSION_BF = """
if (!suppressMessages(require(BayesFactor, quietly = TRUE))) quit()
frame <- read.csv(file("stdin"))
cat(system.time(regressionBF(y ~ ., frame, progress = FALSE))[["elapsed"]])
"""


def simulate(slopes):
    """Predictors with correlation 0.2, and errors of standard deviation 1."""
    generator = np.random.default_rng(1)
    x = generator.normal(size=(ROWS, len(slopes))) + 0.5 * generator.normal(size=(ROWS, 1))
    return pd.DataFrame(x).add_prefix("x").assign(y=x @ slopes + generator.normal(size=ROWS))


def time_ours(frame):
    import jaxintegral as ji

    start = time.perf_counter()
    result = ji.select_variables("y ~ .", frame)
    seconds = time.perf_counter() - start
    print(seconds, result.inclusion_mcse.max(), result.diagnostics["draws"].sum())


def numbers_from(command, frame):
    text = frame.to_csv(index=False)
    done = subprocess.run(command, input=text, stdout=subprocess.PIPE, text=True, check=True)
    return [float(word) for word in done.stdout.split()]


def main():
    print("| Data | Draws | Largest inclusion error | jaxintegral | regressionBF | Ratio |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name, slopes in SLOPES.items():
        frame = simulate(slopes)
        seconds, error, draws = numbers_from([sys.executable, __file__, "--ours"], frame)
        theirs = shutil.which("Rscript") and numbers_from(["Rscript", "-e", REGRESSION_BF], frame)
        rival = f"{theirs[0]:.1f} s | {seconds / theirs[0]:.1f}" if theirs else "not installed | "
        print(f"| {name} | {draws:,.0f} | {error:.4f} | {seconds:.1f} s | {rival} |", flush=True)


if __name__ == "__main__":
    if "--ours" in sys.argv:
        time_ours(pd.read_csv(io.StringIO(sys.stdin.read())))
    else:
        main()
