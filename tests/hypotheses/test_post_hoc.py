"""All partitions of a factor's levels."""

import functools

import numpy as np
import pytest
from cases import assert_agrees, dataset

import jaxintegral as ji


@functools.cache
def anorexia():
    return ji.post_hoc("gain ~ Treat", dataset("anorexia").eval("gain = Postwt - Prewt"))


def test_partitions_agree_with_the_reference():
    assert_agrees(anorexia(), "hypotheses/post_hoc")


def test_pairs_add_up_the_partitions_that_part_them():
    pair, p = anorexia().pairs.loc["Cont", "FT"], anorexia().probabilities
    together = p["CBT = Cont = FT"] + p["CBT, Cont = FT"]
    assert pair["prior"] == pytest.approx(1 / 2)
    assert pair["posterior"] == pytest.approx(1 - together)
    assert pair["bayes_factor"] == pytest.approx((1 - together) / together)
    assert "Cont, FT" in repr(anorexia())


def test_it_saves_and_plots(tmp_path):
    anorexia().save(tmp_path / "result")
    saved = ji.load(tmp_path / "result")
    assert saved.pairs.equals(anorexia().pairs)
    assert saved.differences("Treat").equals(anorexia().differences("Treat"))
    assert repr(saved) == repr(anorexia())
    widths = [bar.get_width() for bar in ji.plot.pairs(saved).patches]
    assert widths == saved.pairs["posterior"].tolist()
    dots = ji.plot.means(saved, "Treat").lines[0].get_xdata()
    assert np.array_equal(dots, anorexia().means("Treat")["mean"])


@pytest.mark.slow
def test_five_levels_in_two_clear_blocks():
    frame = ji.from_summary(n=25, mean=dict(zip("edcba", [0, 3, 0, 3, 3], strict=True)), sd=1)
    result = ji.post_hoc("y ~ group", frame, tol=0.03)
    assert len(result.probabilities) == 52
    assert result.probabilities.idxmax() == "a = b = d, c = e"
    assert 30 < result.pairs.loc[("a", "c"), "log_bayes_factor"] < 100


def test_eight_levels_are_sent_to_hypotheses():
    frame = ji.from_summary(n=5, mean=dict.fromkeys("abcdefgh", 0.0), sd=1)
    with pytest.raises(ji.DataError, match=r"8 levels.*`ji\.hypotheses`"):
        ji.post_hoc("y ~ group", frame)
