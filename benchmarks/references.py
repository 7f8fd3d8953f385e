"""Our results beside the separate implementation's: python benchmarks/references.py [CASE ...]"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

import any_law
import cases
import everyday
import hierarchies
import numpy as np
import pandas as pd

import jaxintegral as ji

LABELS = {
    "normal/large": "A sign, 100,000 rows",
    "normal/wrong_side": "A mean 3 SD from 0",
    "anova/large": "3 groups of 1,000",
    "anova/far_apart": "2 groups 200 SD apart",
    "anova/unbalanced": "Groups of 1, 4, 60",
    "anova/10_groups": "10 groups",
    "anova/20_groups": "20 groups",
    "shapes/differences": "Normal, Laplace, Cauchy",
    "shapes/lifetimes": "Lifetimes",
    "shapes/gamma": "Positive values",
    "regression/hald": '`hald`: 16 subsets, with `copies="always"`',
    "ttest/unequal": "Unequal variances",
    "regression/logistic": "Logistic regression, Jeffreys' prior",
    "nuisance/errors": "`cars`: three error laws",
    "nuisance/proper_scale": "`cars`: half-Cauchy scale",
    "nuisance/flat_scale": "Flat scale prior",
    "censored/gehan": "`gehan`: censored lifetimes",
    "effects/dyestuff": "`Dyestuff`: random batches",
    "effects/dyestuff_flat": "`Dyestuff`: flat scale prior",
    "effects/schools": "Eight schools",
    "effects/machines": "`Machines`: repeated measures",
    "effects/sleepstudy": "`sleepstudy`: random slopes",
    "effects/free_scale": "Effects with a free scale",
    "effects/cbpp": "`cbpp`: binomial herds",
    "laws/ordinal": "`Arthritis`: ordinal rows",
    "laws/inflated": "`bioChemists`: extra zeros",
    "laws/counts_with_effects": "`epil`: negative binomial, effects",
    "laws/student_with_effects": "`sleepstudy`: Student, effects",
    "vectors/correlation": "`trees`: correlation",
    "vectors/partial": "`trees`: partial correlation",
    "vectors/trend": "`LakeHuron`: autoregressive noise",
    "hypotheses/post_hoc": "`anorexia`: partitions",
}
SOURCES = {
    "nuisance": everyday,
    "censored": everyday,
    "effects": hierarchies,
    "laws": any_law,
    "vectors": any_law,
}


def compare(name):
    if name == "hypotheses/post_hoc":
        return ji.post_hoc("gain ~ Treat", cases.dataset("anorexia").eval("gain = Postwt - Prewt"))
    chain_alone = {"copies": "always"} if name == "regression/hald" else {}  # it is crowded
    return ji.compare(*SOURCES.get(name.partition("/")[0], cases).case(name), **chain_alone)


def row(name):
    reference = cases.REFERENCE[name]
    truth, own_error = pd.Series(reference["log_evidence"]), pd.Series(reference["mcse"])
    result = compare(name)
    first, second = truth.nlargest(2).index
    factors = (
        f"{values[first] - values[second]:.3f}({1e3 * np.hypot(errors[first], errors[second]):.0f})"
        for values, errors in ((truth, own_error), (result.log_evidence, result.mcse))
    )
    gap = ((result.log_evidence - truth).abs() / np.hypot(result.mcse, own_error)).max()
    label = LABELS[name] + " (with a warning)" * bool(result.warnings)
    return f"| {label} (`{first}`/`{second}`) | {', '.join(factors)}, {gap:.1f} |"


if __name__ == "__main__":
    print("| Case (models) | Reference, ours, gap |\n| --- | --- |")
    for name in sys.argv[1:] or LABELS:
        print(row(name), flush=True)
