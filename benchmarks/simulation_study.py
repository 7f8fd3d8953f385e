"""The simulation study of the paper's Section 6: Poisson against four negative binomials.

For each row of the paper's table, 100 samples are drawn from the true model. The mean posterior
probabilities under integral priors and the mean Akaike weights are printed beside the published
means, and written to notebooks/simulation_study.csv. The paper does not define the intrinsic priors
of its middle columns, so those are quoted as published and not recomputed.

A sample of zeros alone is kept, and counted in the column `all_zero`: under Jeffreys' priors its
posteriors are proper, and every model's largest likelihood is 1. No sample is ever redrawn.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import jaxintegral as ji

OUTPUT = Path(__file__).parent.parent / "notebooks" / "simulation_study.csv"
SAMPLES = 100
TOL = 0.02  # the spread between samples is far larger
SIZES = (1, 2, 3, 4)  # the paper's M2 to M5; M1 is the Poisson
NAMES = ("M1", "M2", "M3", "M4", "M5")

# From Salmerón, Cano and Robert (doi:10.1111/insr.70028): the true model, its parameter and n, then
# the means for M1 to M5 in hundredths, under integral priors, intrinsic priors and Akaike weights.
PUBLISHED = """\
M1 0.5  15    25  15  19  20  21    23  17  19  20  21    24  15  19  21  21
M1 0.5  50    29  10  18  21  23    29  10  17  21  23    31   9  17  21  23
M1 0.5 100    35   6  15  21  24    37   4  14  20  24    38   4  14  20  24
M1 0.5 300    59   0   5  14  22    59   0   6  14  21    60   0   5  13  21
M1 0.5 500    66   0   3  11  19    67   0   3  11  19    68   0   3  10  19
M1   3  15    52   2   8  16  22    51   2   9  16  21    61   1   6  13  19
M1   3  50    87   0   0   3   9    85   0   1   4  10    85   0   0   4  11
M1   3 100    93   0   0   1   5    97   0   0   1   3    95   0   0   1   5
M1   3 300   100   0   0   0   0   100   0   0   0   0   100   0   0   0   0
M2 0.2  15     1  53  24  14   9     1  52  24  14  10     1  47  25  16  11
M2 0.2  50     0  84  13   2   1     0  78  18   3   1     0  76  20   4   1
M2 0.2 100     0  94   6   0   0     0  94   6   0   0     0  93   7   0   0
M2 0.5  15    13  29  22  19  18    11  34  21  18  16    12  31  21  18  17
M2 0.5  50     4  46  23  15  12     4  51  22  13  10     4  49  23  14  10
M2 0.5 100     1  66  20   8   5     0  64  22   9   5     0  65  20   9   5
M2 0.5 300     0  89  10   1   0     0  89  10   1   0     0  86  13   1   0
M3 0.2  15     0  17  33  28  22     1  20  31  27  22     1  16  30  28  24
M3 0.2  50     0  12  55  24   8     0   9  60  23   8     0   7  59  25   9
M3 0.2 100     0   3  74  21   3     0   2  81  16   1     0   1  80  17   2
M3 0.5  15    16  18  22  22  21    12  22  23  22  20    15  19  22  22  22
M3 0.5  50     3  13  32  29  23     5  18  30  26  21     4  16  32  27  21
M3 0.5 100     0  14  43  27  16     0  15  46  25  14     0  13  43  28  17
M3 0.5 300     0   1  70  24   5     0   1  70  24   5     0   2  70  23   5
"""


def simulate(true, theta, n, generator):
    if true == "M1":
        return generator.poisson(theta, (SAMPLES, n))
    return generator.negative_binomial(NAMES.index(true), theta, (SAMPLES, n))


def largest_log_likelihoods(samples):
    """Samples by models. Each model fits best where its mean is the sample's."""
    mean = samples.mean(axis=1, keepdims=True)
    laws = [stats.poisson(mean), *(stats.nbinom(size, size / (size + mean)) for size in SIZES)]
    return np.column_stack([law.logpmf(samples).sum(axis=1) for law in laws])


def study_row(models, line, seed):
    """One row of the paper's table, as a frame with a row for each model."""
    true, theta, n, *hundredths = line.split()
    published = np.array(hundredths, float).reshape(3, len(NAMES)) / 100
    samples = simulate(true, float(theta), int(n), np.random.default_rng(seed))
    options = {"seed": seed, "tol": TOL, "progress": False}
    integral = ji.compare_many(models, {"y": samples}, over=["y"], **options).probabilities.values
    akaike = special.softmax(largest_log_likelihoods(samples), axis=1)  # one parameter each
    return pd.DataFrame(
        {
            "true": true,
            "theta": float(theta),
            "n": int(n),
            "model": NAMES,
            "integral": integral.mean(axis=0),
            "integral_se": stats.sem(integral),
            "integral_published": published[0],
            "intrinsic_published": published[1],
            "akaike": akaike.mean(axis=0),
            "akaike_se": stats.sem(akaike),
            "akaike_published": published[2],
            "all_zero": np.sum(~samples.any(axis=1)),
        }
    )


def gaps(table, method):
    """Ours less the published mean, beyond its rounding, in standard errors of the difference."""
    gap = (table[method] - table[f"{method}_published"]).abs()
    # The paper's samples are not ours, so its means are given the same standard error as ours.
    return (gap - 0.005).clip(lower=0) / (np.sqrt(2) * table[f"{method}_se"]).clip(lower=1e-9)


if __name__ == "__main__":
    warnings.simplefilter("error", ji.AccuracyWarning)
    families = ["poisson", *(f"negative_binomial_{size}" for size in SIZES)]
    models = ji.select_distribution(ji.datasets.madison(), families).models  # just the programs
    rows = []
    for seed, line in enumerate(PUBLISHED.splitlines()):
        rows.append(study_row(models, line, seed))
        print(rows[-1].round(3).to_string(index=False, header=seed == 0), flush=True)
    table = pd.concat(rows, ignore_index=True)
    table.round(5).to_csv(OUTPUT, index=False)
    for method in ("integral", "akaike"):
        found = gaps(table, method)
        print(f"{method}: {(found > 2).sum()} of {len(found)} means are beyond two errors", end="")
        print(f" of the paper's; the largest gap is {found.max():.1f} errors")
