"""What the plots draw, read back from their axes."""

import functools
import io
import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from cases import ANOVA, HALD, SIGNS, case, groups_with, normal_mean, sample_with
from matplotlib import pyplot
from matplotlib.patches import StepPatch
from numpyro.distributions import constraints
from scipy import stats

import jaxintegral as ji
from jaxintegral import plot

matplotlib.use("Agg")
DIFFERENCES = ji.datasets.normal_sample()


@pytest.fixture(autouse=True)
def render_and_close():
    """Some faults show only when a figure is drawn."""
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(io.BytesIO(), dpi=30)
    pyplot.close("all")


@pytest.fixture(scope="module")
def signs():
    return ji.compare(*case("normal/0.05"))


@pytest.fixture(scope="module")
def groups():
    return ji.compare(ANOVA, groups_with([10] * 3, [0, 0, 1.0]))


def standard(y):
    numpyro.sample("y", dist.Normal(0.0, 1.0), obs=y)


def vague(y):
    """A tenth of the draws of `scale` are beyond the range of a float."""
    log_scale = numpyro.sample("log_scale", dist.Cauchy(0.0, 709.78 / np.tan(0.4 * np.pi)))
    numpyro.deterministic("scale", jnp.exp(log_scale))
    numpyro.sample("y", dist.Normal(jnp.tanh(log_scale / 300), 1.0), obs=y)


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def histograms(ax):
    """The posterior's and the prior's heights and edges."""
    return [patch.get_data()[:2] for patch in ax.patches if isinstance(patch, StepPatch)]


def legend_text(ax):
    return " | ".join(text.get_text() for text in ax.get_legend().get_texts())


def assert_point(ax, place, result, top=None):
    """The lines pass within four combined errors of a separate comparison."""
    for name, row in result.summary().iloc[:top].iterrows():
        value = dict(lines(ax)[name].tolist())[place]
        assert abs(value - row["probability"]) < 4 * np.sqrt(2) * row["probability_mcse"]


@pytest.mark.quick
def test_probabilities(signs):
    own = pyplot.subplots()[1]
    assert plot.probabilities(signs, top=2, ax=own) is own
    table = signs.summary().iloc[:2]
    assert [label.get_text() for label in own.get_yticklabels()] == list(table.index)
    np.testing.assert_allclose([bar.get_width() for bar in own.patches], table["probability"])
    lengths = [np.ptp(segment[:, 0]) for segment in own.collections[0].get_segments()]
    np.testing.assert_allclose(lengths, 4 * table["probability_mcse"])
    assert f"probability {signs.probabilities['positive']:.2g}" in own.get_title("left")


def test_a_doubtful_result_is_marked_and_odd_names_are_kept():
    with pytest.warns(ji.AccuracyWarning):
        names = ["$^$", "_zero", "positive"]
        result = ji.compare(
            dict(zip(names, SIGNS.values(), strict=True)), {"y": DIFFERENCES}, num_draws=20
        )
    assert "Not to be trusted" in plot.probabilities(result).get_title("right")
    with pytest.warns(ji.AccuracyWarning, match="At alpha = 0.1: Model"):
        ax = plot.sensitivity(result, [0.1])
    assert "not to be trusted" in legend_text(ax)
    assert "_zero" in legend_text(ax)


def test_histograms_hold_the_draws_and_the_band_is_the_compact_set(signs):
    ax = plot.prior_posterior(signs, "negative", "mu")
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "\N{MINUS SIGN}mu")
    fresh = [draw("negative", 10_000, seed=1)["mu"] for draw in (signs.posterior, signs.prior)]
    for (heights, edges), draws in zip(histograms(ax), fresh, strict=True):
        shown = np.cumsum(heights * np.diff(np.log10(edges)))
        expected = np.cumsum(np.histogram(-draws, edges)[0]) / draws.size
        assert np.abs(shown - expected).max() < 2.2 * np.sqrt(2 / draws.size)  # level 1e-4
    band = ax.patches[0]
    ends = sorted([-band.get_x(), -band.get_x() - band.get_width()])
    np.testing.assert_allclose(ends, signs.compact_sets["negative"]["mu"])
    assert "out of view" in legend_text(ax)


def test_the_prior_is_uniform_on_a_quantile_axis(signs):
    ax = plot.prior_posterior(signs, "zero", "sigma", scale="quantile")
    np.testing.assert_allclose(histograms(ax)[1][0], 1.0, atol=0.01)
    middle = float(ax.get_xticklabels()[3].get_text())
    assert middle == pytest.approx(np.median(signs.prior("zero", 10_000)["sigma"]), rel=0.01)


def test_a_vector_site(groups):
    ax = plot.prior_posterior(groups, "different", "mu")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["mu[0]", "mu[1]", "mu[2]"]
    low, high = groups.compact_sets["different"]["mu"]
    np.testing.assert_allclose([bar.get_x() for bar in ax.patches], low)
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], high - low)
    medians = np.median(groups.posterior("different", 10_000)["mu"], axis=0)
    np.testing.assert_allclose(ax.lines[1].get_xdata(), medians)
    assert plot.prior_posterior(groups, "different", "mu", index=-1).get_xlabel() == "mu[2]"


def test_the_share_of_overflowed_draws_is_said():
    result = ji.compare([standard, vague], {"y": DIFFERENCES / 3})
    ax = plot.prior_posterior(result, "vague", "scale", scale="quantile")
    share = float(legend_text(ax).split("% overflowed")[0].split()[-1].lstrip("(")) / 100
    assert share == pytest.approx(0.1, abs=4 * 0.003 + 0.005)
    assert "compact set" not in legend_text(ax)
    assert np.isfinite(histograms(plot.prior_posterior(result, "vague", "scale"))[0][0]).all()
    with pytest.raises(ValueError, match="no copies"):
        plot.sensitivity(result)
    with pytest.raises(ValueError, match="no parameter"):
        plot.autocorrelation(result, "standard")


def test_the_sweeps_have_the_prior_as_their_law_and_soon_forget(signs):
    with jax.enable_x64(True):
        sweeps = signs._engine.explorer("negative", "trajectory").trajectory(10_000)
    independent = signs.prior("negative", 10_000)
    drawn = lines(plot.autocorrelation(signs, "negative", max_lag=8))
    for site, series in zip(("mu", "sigma"), sweeps.T, strict=True):
        assert stats.ks_2samp(series[::3], independent[site]).pvalue > 1e-4
        values = drawn[site][:, 1]
        assert values[0] == pytest.approx(1.0)
        assert values[1] == pytest.approx(stats.spearmanr(series[1:], series[:-1])[0], abs=1e-3)
        # Every sweep holds a copy, so sweeps that are two apart are all but independent.
        assert np.abs(values[2:]).max() < 4 / np.sqrt(10_000)


def test_sensitivity(signs):
    ax = plot.sensitivity(signs, [0.5, 0.001])
    for alpha in (0.001, 0.5):
        assert_point(ax, alpha, ji.compare(SIGNS, {"y": DIFFERENCES}, alpha=alpha, seed=1))


def test_short_and_constant_prefixes_are_gaps():
    y = np.concatenate([[0.5] * 3, DIFFERENCES[3:]])
    result = ji.compare(SIGNS, pd.DataFrame({"y": y}, index=np.arange(15)[::-1]))
    ax = plot.accumulation(result, [1, 3, 6, 15])
    assert np.isnan(lines(ax)["zero"][:, 1]).tolist() == [True, True, False, False]
    assert_point(ax, 6, ji.compare(SIGNS, {"y": y[:6]}, seed=1))
    factors = lines(plot.accumulation(result, [2, 15], against="zero"))
    assert factors["negative"][1, 1] == result.log_bayes_factor("negative", "zero")
    assert "zero" not in factors


def test_two_samples_grow_in_proportion():
    x, y = sample_with(12, 0.0), sample_with(6, 1.0)
    ax = plot.accumulation(ji.ttest(x, y), [9])
    assert_point(ax, 9, ji.ttest(x[:6], y[:3], seed=1))


def test_a_covariate_of_two_samples_is_cut_sample_by_sample():
    def rates(a, b, exposure, count):
        rate = numpyro.sample(
            "rate", ji.Improper(constraints.positive, lambda r: -jnp.log(r) / 2).expand([count])
        )
        numpyro.sample("a", dist.Poisson(rate[0] * exposure[: len(a)]), obs=a)
        numpyro.sample("b", dist.Poisson(rate[-1] * exposure[len(a) :]), obs=b)

    models = {str(count): functools.partial(rates, count=count) for count in (1, 2)}
    a, b = [2, 3, 1, 2, 4, 2], [9, 11, 10, 12, 8, 10, 13, 9, 10, 11]
    result = ji.compare(models, {"a": a, "b": b, "exposure": [1.0] * 6 + [5.0] * 10})
    shorter = {"a": a[:3], "b": b[:5], "exposure": [1.0] * 3 + [5.0] * 5}
    assert_point(plot.accumulation(result, [8]), 8, ji.compare(models, shorter, seed=1))


def test_a_lookup_table_that_is_cut_gives_a_named_gap():
    def looked_up(y, unit, table):
        numpyro.sample("y", dist.Normal(jnp.asarray(table)[unit], 1.0), obs=y)

    data = {"y": DIFFERENCES[:5], "unit": [3, 0, 1, 2, 4], "table": np.arange(5.0)}
    result = ji.compare([standard, looked_up], data)
    with pytest.warns(UserWarning, match=r"gaps at \[2\] rows.*code 3"):
        ax = plot.accumulation(result, [2, 4])
    assert np.isnan(lines(ax)["standard"][:, 1]).tolist() == [True, False]


@pytest.mark.slow
def test_covariates_outside_the_data():
    x = np.linspace(-1, 1, 15)

    def line(y, x):
        mean = numpyro.sample("mu", ji.Flat()) + numpyro.sample("slope", ji.Flat()) * x
        numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", ji.LogFlat())), obs=y)

    def run(program, y=DIFFERENCES, **data):
        return ji.compare({"level": normal_mean, "line": program}, {"y": y} | data)

    ax = plot.accumulation(run(functools.partial(line, x=x)), [8])
    assert_point(ax, 8, run(line, DIFFERENCES[:8], x=x[:8]))
    with pytest.raises(ji.ModelError, match="closes over"):
        plot.accumulation(run(lambda y: line(y, x)), [1, 8, 15])


def test_reruns_use_the_data_as_they_were_at_the_comparison():
    data = {"y": DIFFERENCES.copy()}
    result = ji.compare(SIGNS, data)
    before = str(ji.rivals.table(result, reference=normal_mean))
    data["y"][3] += 1.0
    assert str(ji.rivals.table(result, reference=normal_mean)) == before


def test_reruns_refuse_a_closed_over_value_that_changed():
    null = 0.0

    def point(y):
        numpyro.sample("y", dist.Normal(null, numpyro.sample("sigma", ji.LogFlat())), obs=y)

    result = ji.compare(SIGNS | {"zero": point}, {"y": DIFFERENCES})
    null = 1.0
    with pytest.raises(ji.DataError, match="a value that a model reads"):
        plot.sensitivity(result)


@pytest.mark.slow
def test_a_selection_is_rerun_for_its_probabilities():
    """Making all 128 evidences precise would exhaust the budget, and warn."""
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(generator.normal(size=(60, 7)), columns=list("abcdefg"))
    frame["y"] = frame["a"] + 0.5 * frame["b"] + generator.normal(size=60)
    result = ji.select_variables("y ~ .", frame)
    assert_point(plot.sensitivity(result, [0.05]), 0.05, result, top=3)

    neglected = result.diagnostics["supported"].idxmin()
    with pytest.warns(ji.AccuracyWarning, match="too few effective draws"):
        ax = plot.accumulation(result, [60], against=neglected)
    assert "not to be trusted" in lines(ax)
    with pytest.warns(ji.AccuracyWarning, match="too few effective draws"):
        ji.rivals.table(result, methods="integral").log_bayes_factor("a", neglected)


def test_inclusion():
    result = ji.select_variables("y ~ x3 + x1", HALD, tol=0.05)
    ax, expected = plot.inclusion(result), result.inclusion.sort_values(ascending=False)
    assert [label.get_text() for label in ax.get_yticklabels()] == list(expected.index)
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], expected)


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda r: plot.probabilities(r.probabilities), TypeError, "must be a Comparison"),
        (lambda r: plot.probabilities(r, ax=[]), TypeError, "one Matplotlib Axes"),
        (lambda r: plot.probabilities(r, top=0), ValueError, "top must be"),
        (lambda r: plot.inclusion(r), ValueError, "select_variables"),
        (lambda r: plot.prior_posterior(r, "none", "mu"), KeyError, "no model 'none'"),
        (lambda r: plot.prior_posterior(r, "equal", "tau"), KeyError, "no site 'tau'"),
        (lambda r: plot.prior_posterior(r, "different", "mu", index=3), IndexError, "shape is"),
        (lambda r: plot.prior_posterior(r, "equal", "mu", scale="log"), ValueError, "both signs"),
        (lambda r: plot.prior_posterior(r, "equal", "mu", scale="ln"), ValueError, "scale must"),
        (lambda r: plot.autocorrelation(r, "equal", num_draws=5), ValueError, "exceed max_lag"),
        (lambda r: plot.sensitivity(r, [0.05, 1.0]), ValueError, "between 0 and 1"),
        (lambda r: plot.sensitivity(r, against="none"), KeyError, "no model 'none'"),
        (lambda r: plot.accumulation(r, [10, 31]), ValueError, "from 1 to 30"),
    ],
)
def test_bad_arguments_leave_no_figure(groups, call, error, text):
    with pytest.raises(error, match=text):
        call(groups)
    assert not pyplot.get_fignums()


@pytest.mark.slow
def test_without_matplotlib_the_module_imports_and_a_plot_says_what_to_install():
    code = "import sys; sys.modules['matplotlib'] = None\n"
    code += "from jaxintegral import plot; plot.probabilities(None)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert "ImportError: Plots need Matplotlib" in run.stderr
