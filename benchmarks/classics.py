"""Our Bayes factors beside those of R's BayesFactor, on data sets that ship with R.

    python benchmarks/classics.py

Needs Rscript and the R package BayesFactor, which runs at its three named prior scales.
"""

import functools
import io
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd

import jaxintegral as ji

SCALES = ("medium", "wide", "ultrawide")


def run_r(code):
    done = subprocess.run(["Rscript", "-e", code], stdout=subprocess.PIPE, text=True, check=True)
    return done.stdout


def load(name):
    return pd.read_csv(io.StringIO(run_r(f"write.csv({name}, row.names = FALSE)")))


def theirs(expression):
    """An R expression in the prior scale `r`, at each scale."""
    code = f"""
    suppressMessages(library(BayesFactor)); options(BFprogress = FALSE); set.seed(0)
    teeth <- transform(ToothGrowth, dose = factor(dose))
    linear <- function(f, data, r) lmBF(f, data, rscaleFixed = r, rscaleCont = r, iterations = 1e5)
    for (r in c{SCALES}) cat(extractBF({expression})$bf, "")
    """
    return [float(word) for word in run_r(code).split()]


def print_row(data, question, result, a, b, expression):
    error = np.hypot(result.mcse[a], result.mcse[b])
    cells = [f"{result.bayes_factor(a, b):.3g} ({error:.0%})"]
    cells += [f"{value:.3g}" for value in theirs(expression)]
    print(f"| {data} | {question} | {' | '.join(cells)} |", flush=True)


def print_linear(name, result, response, r_data, a, b):
    models = (f"linear({response} ~ {right}, {r_data}, r)" for right in (a, b) if right != "1")
    print_row(name, f"`{a}` against `{b}`", result, a, b, " / ".join(models))


def main():
    if not shutil.which("Rscript"):
        sys.exit("This benchmark needs Rscript, with the package BayesFactor.")
    print("| Data | Bayes factor | jaxintegral (error) | " + " | ".join(SCALES) + " |")
    print("| --- " * (3 + len(SCALES)) + "|")
    extra = load("sleep")["extra"]
    for paired in (True, False):
        result = ji.ttest(extra[:10], extra[10:], paired=paired)
        samples = f"sleep$extra[1:10], sleep$extra[11:20], paired = {str(paired).upper()}"
        name = f"sleep, {'paired' if paired else 'unpaired'}"
        call = f"ttestBF({samples}, rscale = r)"
        print_row(name, "`nonzero` against `zero`", result, "nonzero", "zero", call)

    plants = ji.anova("weight ~ group", load("PlantGrowth"))
    print_linear("PlantGrowth", plants, "weight", "PlantGrowth", "group", "1")

    result = ji.anova("len ~ supp * dose", load("ToothGrowth"))
    teeth = functools.partial(print_linear, "ToothGrowth", result, "len", "teeth")
    teeth("supp + dose", "dose")
    teeth("supp + dose + supp:dose", "supp + dose")

    result = ji.select_variables("rating ~ .", load("attitude"))
    print_linear("attitude", result, "rating", "attitude", "complaints", "complaints + learning")


if __name__ == "__main__":
    main()
