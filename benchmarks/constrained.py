"""The paper's constrained chain of Section 4 under several readings, in plain NumPy.

The paper gives the range of the training samples and little else, so each row changes one choice.
The last rows leave its range, to show what it takes to reach the published probabilities.
"""

import numpy as np
import pandas as pd
from scipy import special

import jaxintegral as ji

DATA = ji.datasets.normal_sample()
MEAN, SD = DATA.mean(), DATA.std(ddof=1)
LANES, SWEEPS, BURN_IN, BATCHES = 20_000, 50, 16, 40
MODELS = ["negative", "zero", "positive"]


def truncated_normal(mean, scale, low, high, uniforms):
    side = np.where(low > mean, -1.0, 1.0)  # the lower tail keeps its digits
    start, stop = (special.ndtr(side * (end - mean) / scale) for end in (low, high))
    levels = np.clip(start + (stop - start) * uniforms, 1e-300, 1 - 1e-16)
    return mean + side * scale * special.ndtri(levels)


def orderings(last, generator):
    """Uniform sweeps that do not begin with the model that ended the one before."""
    sweeps = np.empty((LANES, 3), int)
    redraw = np.ones(LANES, bool)
    while redraw.any():
        sweeps[redraw] = generator.random((redraw.sum(), 3)).argsort(axis=1)
        redraw = sweeps[:, 0] == last
    return sweeps.T


def train(model, z, rows_of_zero, generator):
    """A half-Cauchy mean and then its scale; or, under the zero mean, the scale alone."""
    sign, centre, half = model - 1, z.mean(axis=0), np.abs(z[0] - z[1]) / 2 + 1e-300
    angle = generator.random(LANES) * (np.pi / 2 + np.arctan(sign * centre / half))
    mu = np.where(sign == 0, 0.0, centre + sign * half / np.tan(angle))
    beside_mean = (half**2 + (centre - mu) ** 2) / generator.exponential(size=LANES)
    alone = np.sum(z[:rows_of_zero] ** 2, axis=0) / generator.chisquare(rows_of_zero, LANES)
    return mu, np.sqrt(np.where(sign == 0, alone, beside_mean))


def run(low=MEAN - 5 * SD, high=MEAN + 5 * SD, order=None, rows_of_zero=1, on_mean=False):
    """The probabilities by the paper's equation 1, and the odds of positive against negative."""
    generator = np.random.default_rng(0)
    model, mu, sigma = generator.integers(3, size=LANES), np.zeros(LANES), np.full(LANES, SD)
    totals = np.zeros((LANES, 3))
    for sweep in range(SWEEPS):
        sweeps = orderings(model, generator) if order is None else np.tile(order, (LANES, 1)).T
        for model in sweeps:
            z = truncated_normal(mu, sigma, low, high, generator.random((2, LANES)))
            if on_mean:
                spread = sigma / np.sqrt(2)
                middle = truncated_normal(mu, spread, low, high, generator.random(LANES))
                pair = middle + np.outer([1, -1], spread * generator.normal(size=LANES))
                z = np.where(model == 1, z, pair)
            mu, sigma = train(model, z, rows_of_zero, generator)
            if sweep >= BURN_IN:
                squares = DATA.size * (DATA.var() + (MEAN - mu) ** 2) / sigma**2
                totals[np.arange(LANES), model] += np.exp(-DATA.size * np.log(sigma) - squares / 2)
    batches = totals.reshape(BATCHES, -1, 3).sum(axis=1)
    p, odds = batches.sum(axis=0) / batches.sum(), batches[:, 2] / batches[:, 0]
    spread = np.std(batches / batches.sum(axis=1, keepdims=True), axis=0, ddof=1).max()
    return [*p, spread / np.sqrt(BATCHES), p[2] / p[0], odds.std(ddof=1) / np.sqrt(BATCHES)]


READINGS = {
    "each value within mean +- 5 sd": {},
    "fixed order: negative, zero, positive": {"order": [0, 1, 2]},
    "fixed order: negative, positive, zero": {"order": [0, 2, 1]},
    "two rows for the zero mean too": {"rows_of_zero": 2},
    "only the sample's mean within the range": {"on_mean": True},
    "0 +- 5 sd": {"low": -5 * SD, "high": 5 * SD},
    "mean +- 5 standard errors": {"low": MEAN - 5 * SD / 15**0.5, "high": MEAN + 5 * SD / 15**0.5},
    "mean +- 5 variances": {"low": MEAN - 5 * SD**2, "high": MEAN + 5 * SD**2},
    "from the mean to mean + 5 sd": {"low": MEAN},
    "from 0 to mean + 5 sd": {"low": 0.0},
}

if __name__ == "__main__":
    with np.errstate(all="ignore"):
        rows = {name: run(**choices) for name, choices in READINGS.items()}
    rows["published"] = [0.52, 0.46, 0.02, np.nan, 0.02 / 0.52, np.nan]
    columns = [*MODELS, "error", "odds", "error of odds"]
    print(pd.DataFrame(rows, columns).T.round(3).to_string())
