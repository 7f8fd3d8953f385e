"""Psychology, education, sport and marketing."""

from functools import partial
from itertools import permutations

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from scipy.special import expit


def psychophysics(rng):
    """Does an observer in a two-alternative task lapse?"""

    def observer(contrast, correct, lapses):
        threshold = numpyro.sample("threshold", dist.Normal(0, 2))
        width = numpyro.sample("width", dist.LogNormal(0, 1))
        lapse = numpyro.sample("lapse", dist.Beta(1.5, 20)) if lapses else 0.0
        seen = jax.nn.sigmoid((contrast - threshold) / width)
        numpyro.sample("correct", dist.Binomial(40, 0.5 + (0.5 - lapse) * seen), obs=correct)

    contrast = np.linspace(-3, 3, 9)
    correct = rng.binomial(40, 0.5 + 0.46 * expit(contrast / 0.6))
    models = {"ideal": partial(observer, lapses=False), "lapsing": partial(observer, lapses=True)}
    return models, {"contrast": contrast, "correct": correct}


def item_response(rng):
    """Rasch's model against a discrimination for each item."""

    def test(answers, discriminates):
        num_pupils, num_items = answers.shape
        pupils = numpyro.plate("pupils", num_pupils, dim=-2)
        items = numpyro.plate("items", num_items, dim=-1)
        with pupils:
            ability = numpyro.sample("ability", dist.Normal(0, 1))
        with items:
            difficulty = numpyro.sample("difficulty", dist.Normal(0, 3))
            slope = numpyro.sample("slope", dist.LogNormal(0, 0.5)) if discriminates else 1.0
        with pupils, items:
            numpyro.sample("y", dist.Bernoulli(logits=slope * (ability - difficulty)), obs=answers)

    answers = rng.binomial(1, expit(rng.normal(size=(40, 1)) - np.linspace(-1, 1, 5)))
    models = {"rasch": partial(test, discriminates=False), "2pl": partial(test, discriminates=True)}
    return models, {"answers": answers}


def bradley_terry(rng):
    """Is there a home advantage in a league of six teams?"""

    def neutral(home, away, won):
        skill = numpyro.sample("skill", dist.Normal(0, 1).expand([6]).to_event(1))
        numpyro.sample("won", dist.BernoulliLogits(skill[home] - skill[away]), obs=won)

    def advantage(home, away, won):
        skill = numpyro.sample("skill", dist.Normal(0, 1).expand([6]).to_event(1))
        edge = numpyro.sample("edge", dist.Normal(0, 1))
        numpyro.sample("won", dist.BernoulliLogits(edge + skill[home] - skill[away]), obs=won)

    home, away = np.array(list(permutations(range(6), 2)) * 3).T
    skill = rng.normal(0, 0.7, 6)
    won = rng.binomial(1, expit(0.4 + skill[home] - skill[away]))
    return [neutral, advantage], {"home": home, "away": away, "won": won}


def brand_choice(rng):
    """A conditional logit among three brands: does a display matter beside the price?"""

    def shopper(attributes, choice, used):
        brand = numpyro.sample("brand", dist.Normal(0, 5), sample_shape=(2,))
        taste = numpyro.sample("taste", dist.Normal(jnp.zeros(used), 2.5))
        utility = jnp.append(0.0, brand) + jnp.einsum("nja,a->nj", attributes[..., :used], taste)
        with numpyro.plate("trips", len(choice)):
            numpyro.sample("choice", dist.Categorical(logits=utility), obs=choice)

    attributes = np.stack([rng.uniform(1, 3, (90, 3)), rng.binomial(1, 0.3, (90, 3))], -1)
    utility = [0, 0.4, -0.3] + attributes @ [-1.2, 0.7] + rng.gumbel(size=(90, 3))
    models = {"price": partial(shopper, used=1), "display": partial(shopper, used=2)}
    return models, {"attributes": attributes, "choice": utility.argmax(1)}


def advertising(rng):
    """Does advertising carry over to later weeks' sales?"""

    def respond(stock, sales):
        base = numpyro.sample("base", dist.Normal(100, 50))
        lift = numpyro.sample("lift", dist.HalfNormal(5))
        noise = numpyro.sample("noise", dist.FoldedDistribution(dist.StudentT(3, 0, 10)))
        numpyro.sample("sales", dist.Normal(base + lift * stock, noise), obs=sales)

    def immediate(spend, sales):
        respond(spend, sales)

    def adstock(spend, sales):
        decay = numpyro.sample("decay", dist.Beta(2, 2))
        _, stock = jax.lax.scan(lambda old, new: (new + decay * old,) * 2, 0.0, spend)
        respond(stock, sales)

    spend = rng.gamma(2, 2, 52)
    sales = rng.normal(100 + 2 * np.convolve(spend, 0.4 ** np.arange(52))[:52], 6)
    return [immediate, adstock], {"spend": spend, "sales": sales}


CASES = [psychophysics, item_response, bradley_terry, brand_choice, advertising]
