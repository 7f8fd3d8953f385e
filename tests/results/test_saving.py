"""Results in files and in pickles."""

import concurrent.futures
import inspect
import json
import multiprocessing
import os
import pickle
import subprocess
import sys
import tracemalloc
import zipfile

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from cases import DATA, HALD, case, dataset, free_mean, standard
from matplotlib import pyplot

import jaxintegral as ji
from jaxintegral._errors import warn
from jaxintegral._results import container

KINDS = {
    "compare": lambda: ji.compare(*case("exponential/0.05"), seed=jax.random.key(3)),
    "ttest": lambda: ji.ttest(ji.datasets.normal_sample(), directional=True),
    "select_distribution": lambda: ji.select_distribution(ji.datasets.madison()),
    "anova": lambda: ji.anova("Yield ~ Batch", dataset("Dyestuff")),
    "select_variables": lambda: ji.select_variables("y ~ x1 + x2 + x3 + x4", HALD),
}


@pytest.fixture(scope="module")
def result():
    return KINDS["compare"]()


@pytest.fixture(scope="module")
def path(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "result"
    result.save(path)
    return path


def assert_equal(found, expected):
    if isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, check_exact=True)
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(found, expected, check_exact=True)
    else:
        np.testing.assert_equal(found, expected)


def assert_restored(loaded, result):
    assert isinstance(loaded, ji.Comparison)
    assert (repr(loaded), loaded._repr_html_()) == (repr(result), result._repr_html_())
    for name, value in vars(result).items():
        if not name.startswith("_") and isinstance(value, dict | list | int | pd.Series):
            assert_equal(getattr(loaded, name), value)
    assert_equal(loaded.summary(), result.summary())
    assert_equal(loaded.diagnostics, result.diagnostics)
    best, second = result.summary().index[:2]
    assert loaded.bayes_factor(best, second) == result.bayes_factor(best, second)
    assert_equal(loaded.prior(best), result.prior(best))
    assert loaded.to_xarray(best).identical(result.to_xarray(best))


def test_a_file_and_a_pickle_give_the_result_back(result, path, tmp_path):
    assert_restored(ji.load(path), result)
    assert_restored(pickle.loads(pickle.dumps(result)), result)
    pickle.loads(pickle.dumps(ji.load(str(path)))).save(tmp_path / "again")
    assert_restored(ji.load(tmp_path / "again"), result)


@pytest.mark.slow
def test_every_kind_of_result_is_read_by_another_process(tmp_path):
    results = {kind: make() for kind, make in KINDS.items()}
    for kind, result in results.items():
        result.save(tmp_path / kind)
    script = (
        "import pickle, sys, jaxintegral as ji\n"
        "sys.stdout.buffer.write(pickle.dumps([ji.load(path) for path in sys.argv[1:]]))"
    )
    command = [sys.executable, "-c", script, *(tmp_path / kind for kind in KINDS)]
    returned = pickle.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    for loaded, result in zip(returned, results.values(), strict=True):
        assert_restored(loaded, result)
        if hasattr(result, "inclusion"):
            assert_equal(loaded.coefficients, result.coefficients)
            assert_equal(loaded.coefficient_draws(), result.coefficient_draws())
            assert ji.plot.inclusion(loaded).patches
    pyplot.close("all")


@pytest.mark.slow
def test_a_worker_process_returns_a_result():
    sample, context = ji.datasets.normal_sample(), multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        assert_restored(pool.submit(ji.ttest, sample).result(), ji.ttest(sample))


@pytest.mark.quick
def test_a_file_of_version_1_still_opens():
    loaded = ji.load(DATA / "result_version_1.zip")
    assert repr(loaded) + "\n" == (DATA / "result_version_1.txt").read_text()
    assert loaded.summary().index[0] == "x1 + x2" and loaded.options["alpha"] == 0.05
    assert loaded.inclusion["x1"] > 0.99 and loaded.bayes_factor("x1 + x2", "x1") > 100
    assert loaded.coefficients.loc["x1", "mean"] == pytest.approx(1.47, abs=0.1)
    assert len(loaded.coefficient_draws(50)) == 50
    assert loaded.to_xarray("x1 + x2", num_draws=50)["sigma"].shape == (1, 50)
    assert ji.plot.prior_posterior(loaded, "x1 + x2", "sigma").get_xscale() == "log"
    pyplot.close("all")


def test_a_loaded_result_plots_and_averages(result, path):
    loaded = ji.load(path)
    assert len(ji.plot.probabilities(loaded).patches) == 2
    views = [
        ji.plot.prior_posterior(loaded, "below", "mean").get_xlim(),
        ji.plot.prior_posterior(result, "below", "mean", num_draws=4000).get_xlim(),
    ]
    assert views[0] == views[1]
    pyplot.close("all")
    share, p = np.mean(loaded.averaged_posterior("mean") < 1), result.probabilities["below"]
    assert abs(share - p) < 4 * np.sqrt(p * (1 - p) / 4000)
    loaded.posterior("below")["mean"][:] = 0
    assert loaded.posterior("below", 10)["mean"].all()
    assert "mcse" in dict(inspect.getmembers(loaded))


def test_the_options_repeat_the_run(result, path):
    loaded = ji.load(path)
    assert loaded.versions["jax"] == jax.__version__
    assert repr(ji.compare(*case("exponential/0.05"), **loaded.options)) == repr(result)


@pytest.mark.parametrize(
    "use",
    [
        lambda loaded: loaded.models,
        lambda loaded: loaded.data,
        lambda loaded: loaded.prior("below", seed=1),
        lambda loaded: loaded.prior_density("below", {"mean": 0.5}),
        lambda loaded: ji.plot.autocorrelation(loaded, "below"),
        ji.plot.sensitivity,
        ji.plot.accumulation,
        ji.rivals.table,
    ],
)
def test_what_needs_the_programs_says_so(path, use):
    with pytest.raises(ValueError, match=r"needs the programs.*Run the comparison again"):
        use(ji.load(path))


def test_draws_that_were_not_kept_are_refused(result, tmp_path):
    result.save(tmp_path / "few", top=1, num_draws=100)
    loaded = ji.load(tmp_path / "few")
    assert loaded.prior("below", 100)["mean"].shape == (100,)
    with pytest.raises(ValueError, match="holds 100 draws, not 4,000"):
        loaded.prior("below")
    with pytest.raises(ValueError, match=r"'below' only, not of 'above'.*`top`"):
        loaded.prior("above", 100)
    with pytest.raises(ValueError, match="too little for an average"):
        loaded.averaged_posterior("mean", 100)
    with pytest.raises(KeyError, match="no model 'nope'"):
        loaded.prior("nope")


def test_doubts_about_draws_are_raised_when_they_are_used(result, tmp_path, monkeypatch):
    def doubtful(*_):
        warn("Too few effective draws.", ji.AccuracyWarning)
        return {"mean": np.ones(4000)}

    monkeypatch.setattr(result._engine, "draws", doubtful)
    result.save(tmp_path / "doubtful")
    with pytest.warns(ji.AccuracyWarning, match="Too few effective"):
        ji.load(tmp_path / "doubtful").posterior("below")


def test_closures_and_names_that_are_not_text(tmp_path):
    def shifted(y):
        mu = numpyro.sample("a/b", ji.Flat())
        numpyro.deterministic("long", mu + np.zeros(1000))
        numpyro.sample("y", dist.Normal(mu, 1.0), obs=y)

    result = ji.compare({"$": standard, 1: free_mean, ("a", 2): shifted}, {"y": [0.3, -0.4, 0.8]})
    result.save(tmp_path / "names")
    for loaded in (ji.load(tmp_path / "names"), pickle.loads(pickle.dumps(result))):
        assert_equal(loaded.summary(), result.summary())
        assert list(loaded.posterior(("a", 2))) == ["a/b"]


def test_other_tools_open_the_file(result, path):
    with np.load(path, allow_pickle=False) as archive:
        document = json.loads(archive["result.json"], parse_constant=pytest.fail)
        member = document["attributes"]["log_evidence"]["values"]["member"]
        assert archive[member].tolist() == result.log_evidence.tolist()
    assert document["version"] == 1


def test_a_damaged_file_is_refused(path, tmp_path):
    whole, damaged = path.read_bytes(), tmp_path / "damaged"
    for length in (0, 3, len(whole) // 2, len(whole) - 1):
        damaged.write_bytes(whole[:length])
        with pytest.raises(ji.DataError, match="damaged or cut short"):
            ji.load(damaged)
    for place in (100, len(whole) // 3, len(whole) // 2):
        damaged.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        with pytest.raises(ji.DataError, match="damaged or cut short"):
            ji.load(damaged)
    np.savez(tmp_path / "other.npz", x=np.ones(3))
    with pytest.raises(ji.DataError, match="not written by"):
        ji.load(tmp_path / "other.npz")
    with pytest.raises(FileNotFoundError):
        ji.load(tmp_path / "missing")


def test_a_newer_file_is_refused(tmp_path):
    document = {"format": container.FORMAT, "version": 2, "table": {"$": "unknown"}}
    with zipfile.ZipFile(tmp_path / "newer", "w") as archive:
        archive.writestr("result.json", json.dumps(document))
    with pytest.raises(ji.DataError, match=r"format version 2.*newer release"):
        ji.load(tmp_path / "newer")


def test_a_save_that_fails_leaves_the_old_file(result, tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    (tmp_path / "old").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        result.save(tmp_path / "old", top=0)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("old", "old")]
    with pytest.raises(FileNotFoundError, match="does not exist"):
        result.save(tmp_path / "missing" / "result")
    with pytest.raises(IsADirectoryError, match="is a folder"):
        result.save(tmp_path)


def with_json(path, target, change):
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            content = old.read(name)
            if name == "result.json":
                content = json.dumps(change(json.loads(content)))
            new.writestr(name, content)


@pytest.mark.parametrize("length", [50, 200_000_000])
def test_a_few_bytes_cannot_ask_for_a_long_series(path, tmp_path, length):
    index = {"$": "range", "ends": [0, length, 1], "name": None}
    series = {"$": "series", "values": 1.0, "index": index, "name": None}
    with_json(path, tmp_path / "long", lambda content: content | {"extra": series})
    tracemalloc.start()
    try:
        with pytest.raises(ji.DataError):
            ji.load(tmp_path / "long")
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", ["file", "folder"])
def test_what_is_read_only_is_named_and_left_alone(result, tmp_path, kind):
    target = tmp_path / "kept.zip"
    target.write_text("old")
    guarded = target if kind == "file" else tmp_path
    guarded.chmod(0o555)
    try:
        with pytest.raises(PermissionError, match=f"kept.zip' cannot be saved: the {kind}"):
            result.save(target, top=0)
    finally:
        guarded.chmod(0o755)
    assert [own.read_text() for own in tmp_path.iterdir()] == ["old"]
