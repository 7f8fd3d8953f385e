"""`subject=`: each stratum has an error of its own, and the design is told as it was read."""

import itertools
import warnings
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from cases import assert_same, printed
from numpyro import handlers
from scipy import stats

import jaxintegral as ji
from jaxintegral._analyses import formulas, frames
from jaxintegral._analyses.coding import code
from jaxintegral._analyses.subjects import Subjects

FULL, ADDITIVE = "a + b + a:b", "a + b"


def study(seed, main=0.0, interaction=0.0):
    """2 x 2 within 24 people, who differ most in the interaction; 12 trials in each cell."""
    generator = np.random.default_rng(seed)
    cells = itertools.product(range(24), (-0.5, 0.5), (-0.5, 0.5), range(12))
    frame = pd.DataFrame(cells, columns=["s", "a", "b", "trial"])
    own = generator.normal([500, main, 0, interaction], [50, 10, 10, 80], (24, 4))[frame["s"]]
    columns = np.column_stack([np.ones(len(frame)), frame.a, frame.b, frame.a * frame.b])
    return frame.assign(y=generator.normal(np.sum(own * columns, axis=1), 50))


def contrast(frame, weights):
    return (frame["y"] * weights).groupby(frame["s"]).mean().to_numpy()


def with_p_value(frame, weights, p):
    """The study with its mean contrast moved to this two-sided p-value."""
    values = contrast(frame, weights)
    wanted = stats.t.isf(p / 2, values.size - 1) * stats.sem(values)
    return frame.assign(y=frame["y"] + (wanted - values.mean()) * weights / np.mean(weights**2))


@pytest.mark.slow
@pytest.mark.parametrize(("from_means", "within"), [(False, 2.0), (True, 4.0)])
def test_each_term_is_near_the_t_test_of_its_contrast(from_means, within):
    frame = study(0)
    frame = with_p_value(with_p_value(frame, frame.a * frame.b, 0.024), frame.a, 0.001)
    means = frame.groupby(["s", "a", "b"], as_index=False)["y"].mean()
    result = ji.anova("y ~ a * b", means if from_means else frame, subject="s", tol=0.03)

    def t_test(weights):
        return ji.ttest(contrast(frame, weights)).log_bayes_factor("nonzero", "zero")

    interaction = result.log_bayes_factor(FULL, ADDITIVE)
    assert abs(interaction - t_test(frame.a * frame.b)) < np.log(within)

    # A training sample learns the main effect from two rows of a subject, and the t-test's from a
    # subject's whole contrast. The prior is wider by the ratio of their spreads, and pays for it.
    rows = means if from_means else frame
    within_subject = rows["y"] - rows.groupby(["s", "a", "b"])["y"].transform("mean")
    noise = np.sum(within_subject**2) / max(len(rows) - len(means), 1)
    by_cell = means.pivot(index=["s", "b"], columns="a", values="y").diff(axis=1)[0.5]
    wider = np.sqrt(by_cell.var() + 2 * noise * 11 / 12) / np.std(4 * contrast(frame, frame.a))
    expected = t_test(frame.a) - np.log(wider)
    assert abs(result.log_bayes_factor(ADDITIVE, "b") - expected) < np.log(within)


@pytest.fixture(scope="module")
def arms():
    """Twelve subjects in each arm, numbered from 1 in both."""
    generator = np.random.default_rng(1)
    person, time = np.divmod(np.arange(72), 3)
    y = generator.normal(generator.normal(size=24)[person] + 0.8 * (person >= 12), 0.5)
    columns = {"arm": person >= 12, "id": 1 + person % 12, "person": person}
    return pd.DataFrame(columns | {"time": time, "y": y})


@pytest.mark.slow
def test_between_settles_labels_that_repeat(arms):
    unique = ji.anova("y ~ arm", arms, subject="person", tol=0.03)
    assert printed(unique).startswith("Design, by 'person': 24 subjects; between subjects: 'arm'.")
    misread = printed(ji.anova("y ~ arm", arms, subject="id", tol=0.1))
    assert misread.startswith("Design, by 'id': 12 subjects; within subjects: 'arm'. If different")
    assert "between=" in misread
    settled = ji.anova("y ~ arm", arms, subject="id", between="arm", tol=0.03, seed=1)
    assert printed(settled).startswith("Design, by 'id' within 'arm': 24 subjects; between")
    assert_same(settled, unique)


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"between": "arm"}, ji.ModelError, "needs a subject="),
        ({"between": "site", "subject": "id"}, ji.DataError, "between names 'site'"),
        ({"covariates": "time"}, ji.ModelError, "Add it to the formula"),
        ({"covariates": ["arm"]}, ji.DataError, "holds levels and not numbers"),
    ],
)
def test_faulty_roles_are_refused(arms, keywords, error, message):
    with pytest.raises(error, match=message):
        ji.anova("y ~ arm", arms, **keywords)


def test_a_measurement_taken_for_a_factor_warns_and_both_remedies_work():
    generator = np.random.default_rng(0)
    baseline = generator.integers(40, 90, 80)
    frame = {"arm": np.arange(80) % 2, "baseline": baseline, "post": generator.normal(baseline, 5)}
    with warnings.catch_warnings(action="error"):
        with pytest.raises(UserWarning, match=r"factor of \d+ levels.*covariates=\['baseline'\]"):
            ji.anova("post ~ arm + baseline", frame)
        result = ji.anova("post ~ arm + baseline", frame, covariates="baseline")
        assert len(with_subjects("post ~ C(baseline)", frame | {"s": frame["arm"]}).x.T) > 30
    assert "Covariates: 'baseline'" in printed(result)
    numeric = ji.select_variables("post ~ arm + baseline", frame | {"arm": frame["arm"] > 0})
    assert_same(result, numeric)


def with_subjects(text, frame):
    formula = formulas.parse(text, list(frame), subject="s")
    variables = frames.read_variables(formula, frame, "normal", True)
    return code(replace(formula, random=Subjects(variables).random_terms()), variables, "normal")


def test_effects_sum_to_zero_and_add_their_variance_to_each_row():
    subjects = 2000
    frame = pd.DataFrame(itertools.product(range(subjects), "pq", "uvw"), columns=["s", "a", "b"])
    frame["y"] = np.random.default_rng(0).normal(size=len(frame))
    coding = with_subjects("y ~ a * b", frame)
    data = {name: own for name, own in coding.data.items() if isinstance(own, np.ndarray)}
    program = handlers.substitute(coding.program(()), {"intercept": 0.0, "sigma": 1.0})
    with jax.enable_x64(True):
        sites = handlers.trace(handlers.seed(program, 0)).get_trace(**data)
    for term, shape in {"a": (2,), "b": (3,), "a:b": (2, 3)}.items():
        effects = np.reshape(sites[f"effect(1|s:{term})"]["value"].tolist(), (subjects, *shape))
        for axis in range(1, effects.ndim):
            np.testing.assert_allclose(effects.sum(axis=axis), 0.0, atol=1e-9)
        squares = np.mean(effects.reshape(subjects, -1) ** 2, axis=1)
        variance = float(sites[f"tau(1|s:{term})"]["value"]) ** 2
        assert abs(squares.mean() - variance) < 4 * stats.sem(squares)
