"""What the verdict adds when a nested model wins although the likelihood-ratio test rejects it.

A trained coefficient is expected to be about as large as the noise. So many small differences can
lose to the null, however surely they are there.
"""

import numpy as np
import pandas as pd
from scipy import special

from jaxintegral._problem.problem import Member, Problem
from jaxintegral._results.report import as_factor
from jaxintegral._staging.settings import engine_settings

LEAST_LOG_FACTOR, _LEVEL = np.log(3.0), 0.001
_POINTS = 256


def about_small_effects(
    rival: str, log_factor: float, deviance: float, added: int, effects: str = "(1 | g)"
) -> str:
    """Two sentences, or none. The rival has `added` more parameters, which gain `deviance`."""
    p_value = special.chdtrc(added, deviance)
    if not (log_factor > LEAST_LOG_FACTOR and p_value < _LEVEL):
        return ""
    other = f"random effects, such as {effects}" if added > 1 else "a proper prior of a small scale"
    return (
        f" It beats {rival!r} by {as_factor(log_factor)}, yet the likelihood-ratio test rejects it "
        f"in favour of that model, with p = {p_value:.1g}. So the effects are smaller than the "
        f"noise, but not absent. Whether there are small ones is asked by a model with {other}."
    )


@engine_settings()
def _largest_log_likelihood(member: Member) -> float:
    """Near the mode, the log likelihood of posterior draws averages half a parameter less each."""
    family, size = member.family, member.model.size
    points = (
        family.posterior_points(_POINTS, np.random.default_rng(0)) if size else np.zeros((1, 0))
    )
    return float(np.mean(family.log_likelihood(points))) + size / 2


def small_effects_in(problem: Problem, table: pd.DataFrame) -> str:
    """For the best of some programs, against the largest in which it is nested."""
    place = int(np.argmax(table["probability"].fillna(-1.0).to_numpy()))
    listed, factors = (
        problem.listed[place],
        table["log_evidence"].iloc[place] - table["log_evidence"],
    )
    best = problem.members[listed.slot]
    rivals = [
        (problem.members[each.slot], factor)
        for each, factor in zip(problem.listed, factors, strict=True)
        if factor > LEAST_LOG_FACTOR and not (each.order or listed.order)
    ]
    for rival, factor in sorted(rivals, key=lambda pair: -pair[0].model.size):
        if rival.model.size > best.model.size and rival.holds(best):
            gain = _largest_log_likelihood(rival) - _largest_log_likelihood(best)
            added = rival.model.size - best.model.size
            return about_small_effects(rival.model.name, factor, 2.0 * gain, added)
    return ""
