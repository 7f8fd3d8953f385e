"""Programs whose densities NumPyro gets wrong far out, or that have no comparable density."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import integrate, special, stats

import jaxintegral as ji

TRANSFORMS = dist.transforms


def assert_evidence(found, expected, slack=0.0):
    assert abs(found.log_evidence - expected) < 4 * found.mcse + slack, found


def log_integral(log_density, *grids):
    """By the rectangle rule on even grids."""
    values = log_density(*np.meshgrid(*grids, indexing="ij"))
    return special.logsumexp(values) + sum(np.log(grid[1] - grid[0]) for grid in grids)


@pytest.mark.parametrize("sign", [1, -1], ids=["right", "left"])
def test_a_row_that_is_censored_far_in_the_tail(sign):
    y = np.append(np.random.default_rng(0).normal(10.0, 1.0, 199), 25.0)
    wrapper = dist.RightCensoredDistribution if sign > 0 else dist.LeftCensoredDistribution

    def model(y):
        law = dist.Normal(sample("m", dist.Normal(0, 20)), sample("s", dist.HalfNormal(5)))
        sample("y", wrapper(law, np.arange(200) == 199), obs=y)

    def log_density(m, s):
        rows = stats.norm.logpdf(y[:-1, None, None], m, s).sum(0) + stats.norm.logsf(25, m, s)
        return rows + stats.norm.logpdf(m, 0, 20) + stats.halfnorm.logpdf(s, 0, 5)

    expected = log_integral(log_density, np.linspace(9, 11, 80), np.linspace(0.9, 2.2, 80))
    assert_evidence(ji.evidence(model, {"y": sign * y}), expected)


def test_intervals_have_one_evidence_at_any_origin():
    low = 10.0 * np.floor(np.random.default_rng(0).normal(0.0, 2.0, 30))
    origin, never = 2_460_000.0, np.zeros(30, bool)

    def model(y):
        law = dist.Normal(origin + sample("m", dist.Normal(0, 20)), 20.0)
        sample("y", dist.IntervalCensoredDistribution(law, never, never), obs=y)

    def log_density(m):
        masses = stats.norm.cdf(low[:, None] + 10, m, 20) - stats.norm.cdf(low[:, None], m, 20)
        return np.log(masses).sum(0) + stats.norm.logpdf(m, 0, 20)

    found = ji.evidence(model, {"y": origin + np.column_stack([low, low + 10])})
    assert_evidence(found, log_integral(log_density, np.linspace(-30, 30, 200)))


@pytest.mark.slow
@pytest.mark.parametrize("mirrored", [False, True])
def test_scores_piled_at_one_end_of_a_truncated_normal(mirrored):
    y = np.random.default_rng(0).exponential(0.11, 100)

    def model(y):
        m, s = sample("m", dist.Normal(0.5, 10)), sample("s", dist.HalfNormal(1))
        sample("y", dist.TruncatedNormal(m, s, low=0.0, high=1.0), obs=y)

    def log_density(m, log_s):
        s = np.exp(log_s)
        squares = np.sum((y - y.mean()) ** 2) + y.size * (y.mean() - m) ** 2
        rows = y.size * stats.truncnorm.logpdf(0.0, -m / s, (1 - m) / s, m, s)
        rows += (y.size * m**2 - squares) / (2 * s**2)
        return rows + stats.norm.logpdf(m, 0.5, 10) + stats.halfnorm.logpdf(s) + log_s

    expected = log_integral(log_density, np.linspace(-50, 0.5, 1500), np.linspace(-3, 1.5, 300))
    assert_evidence(ji.evidence(model, {"y": 1 - y if mirrored else y}), expected)


def test_cutpoints_from_a_dirichlet_with_an_anchor():
    counts, prior = np.array([9, 4, 5, 2]), np.array([5.0, 2.0, 2.0, 1.0])

    def model(y):
        law = dist.TransformedDistribution(
            dist.Dirichlet(prior), TRANSFORMS.SimplexToOrderedTransform(2.0)
        )
        sample("y", dist.OrderedLogistic(2.0, sample("cutpoints", law)), obs=y)

    def log_beta(shapes):
        return special.gammaln(shapes).sum() - special.gammaln(shapes.sum())

    found = ji.evidence(model, {"y": np.repeat(np.arange(4), counts)})
    assert_evidence(found, log_beta(prior + counts) - log_beta(prior))


@pytest.mark.slow
def test_rates_whose_prior_lies_below_the_smallest_float():
    y = np.array([0, 0, 0, 4, 7])

    def model(y):
        sample("y", dist.Poisson(sample("rate", dist.Gamma(0.001, 0.001).expand([5]))), obs=y)

    expected = stats.nbinom.logpmf(y, 0.001, 0.001 / 1.001).sum()
    assert_evidence(ji.evidence(model, {"y": y}, tol=0.02), expected)


def test_a_half_student_prior():
    y = np.array([0.3, -1.2, 2.2, 0.8, -0.4])

    def model(y):
        s = sample("s", dist.TruncatedDistribution(dist.StudentT(3.0, 0.0, 2.5), low=0.0))
        sample("y", dist.Normal(0.0, s), obs=y)

    def density(s):
        return 2 * stats.t.pdf(s, 3, 0, 2.5) * stats.norm.pdf(y, 0, s).prod()

    assert_evidence(ji.evidence(model, {"y": y}), np.log(integrate.quad(density, 0, 60)[0]))


def test_a_summed_number_of_trials_may_rule_the_data_out():
    y = np.array([12, 15, 9, 14, 11])

    def model(y):
        n, p = sample("n", dist.DiscreteUniform(1, 100)), sample("p", dist.Beta(2, 2))
        sample("y", dist.Binomial(n, p), obs=y)

    n = np.arange(15, 101)
    terms = np.log(special.comb(n[:, None], y)).sum(1) - special.betaln(2, 2)
    terms += special.betaln(2 + y.sum(), 2 + 5 * n - y.sum())
    assert_evidence(ji.evidence(model, {"y": y}), special.logsumexp(terms) - np.log(100))


@pytest.mark.slow
def test_a_narrow_mode_beside_a_wide_one_in_six_dimensions():
    centres, widths = np.array([[3.0] * 6, [-2.0] * 6]), np.array([0.2, 0.6])

    def model(y):
        b = sample("b", dist.Normal(0.0, 5.0).expand([6]).to_event(1))
        parts = dist.Normal(b - centres, widths[:, None]).to_event(1)
        sample("y", dist.MixtureSameFamily(dist.Categorical(np.full(2, 0.5)), parts), obs=y)

    masses = stats.norm.logpdf(centres, 0, np.hypot(5, widths)[:, None]).sum(1)
    for seed in range(5):
        found = ji.evidence(model, {"y": np.zeros(6)}, seed=seed)
        assert_evidence(found, special.logsumexp(masses) - np.log(2))


def test_a_density_on_the_simplex_has_no_rival_in_the_whole_space():
    data = {"y": np.random.default_rng(0).dirichlet([4.0, 3.0, 2.0], 12)}

    def simplex(y):
        sample("y", dist.Dirichlet(sample("a", dist.Gamma(2.0, 0.5)) * np.ones(3)), obs=y)

    def space(y):
        sample("y", dist.Normal(np.full(3, 1 / 3), sample("s", dist.HalfNormal(1))), obs=y)

    def logistic(y):
        base = dist.Normal(np.zeros(2), sample("s", dist.HalfNormal(1))).to_event(1)
        sample("y", dist.TransformedDistribution(base, TRANSFORMS.StickBreakingTransform()), obs=y)

    with pytest.raises(ji.ModelError, match="StickBreakingTransform"):
        ji.compare([simplex, space], data)
    assert abs(ji.compare([simplex, logistic], data).log_bayes_factor("simplex", "logistic")) < 4


def test_a_point_mass_inside_a_mixture_of_responses_is_refused():
    data = {"y": np.array([0.0, 0.0, 1.3, 0.4, 2.2])}

    def spike(y):
        parts = [dist.Delta(0.0), dist.Normal(sample("m", dist.Normal()), 1.0)]
        mixing = dist.Categorical(np.full(2, 0.5))
        sample("y", dist.MixtureGeneral(mixing, parts, support=dist.constraints.real), obs=y)

    def hurdle(y):
        sample("y", dist.HurdleLogNormal(0.5, sample("m", dist.Normal()), 1.0), obs=y)

    with pytest.raises(ji.ModelError, match="HurdleLogNormal"):
        ji.evidence(spike, data)
    assert np.isfinite(ji.evidence(hurdle, data).log_evidence)


class Wider(dist.Normal):
    def log_prob(self, value):
        return dist.Normal(self.loc, 3.0 * self.scale).log_prob(value)


class Matching(Wider):
    def sample(self, key, sample_shape=()):
        return dist.Normal(self.loc, 3.0 * self.scale).sample(key, sample_shape)


class Shifted(dist.Poisson):
    def log_prob(self, value):
        return dist.Poisson(1.5 * self.rate).log_prob(value)


def zero_and_free(law):
    def zero(y):
        sample("y", law(0.0), obs=y)

    def free(y):
        sample("y", law(sample("m", ji.Flat())), obs=y)

    return [zero, free]


@pytest.mark.parametrize("law", [lambda m: Wider(m, 1.0), lambda m: Shifted(jnp.exp(m))])
def test_a_subclass_whose_draws_are_not_from_its_density_is_refused(law):
    with pytest.raises(ji.ModelError, match="draws of its distribution do not follow"):
        ji.compare(zero_and_free(law), {"y": np.array([1, 0, 2, 4, 3])})


@pytest.mark.slow
def test_that_subclass_with_its_own_sampler_has_the_result_of_its_density():
    laws, data = (lambda m: Matching(m, 1.0), lambda m: dist.Normal(m, 3.0)), {"y": [1.0, 4.0, 2.5]}
    own, named = (ji.compare(zero_and_free(law), data, tol=0.03) for law in laws)
    gap = own.log_evidence["free"] - named.log_evidence["free"]
    assert abs(gap) < 4 * np.hypot(own.mcse["free"], named.mcse["free"])


def test_a_likelihood_in_a_factor_beside_an_improper_prior_is_refused():
    weights = np.array([0.5, 1.5])

    def model(y, more):
        m = sample("m", ji.Flat())
        sample("y", dist.Normal(m, 1.0), obs=y)
        numpyro.factor("more", dist.Normal(m, 1.0).log_prob(more).sum())

    def zero(y):
        sample("y", dist.Normal(0.0, 1.0), obs=y)

    with pytest.raises(ji.ModelError, match=r"reads the data entry 'more'.*close over"):
        ji.compare([zero, model], {"y": [0.1, 0.4, -0.2], "more": weights})
    closed = {"zero": zero, "prior": lambda y: model(y, weights)}
    assert not ji.compare(closed, {"y": [0.1, 0.4, -0.2]}, tol=0.1).warnings


def test_the_users_rules_of_promotion_change_nothing():
    x, y = np.random.default_rng(0).normal(size=(2, 12))
    usual = ji.ttest(x, y, tol=0.05)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert repr(ji.ttest(x, y, tol=0.05)) == repr(usual)
