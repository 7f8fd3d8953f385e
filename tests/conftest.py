"""What workers need in order to run side by side, and which tests wait when time is short."""

import importlib
import os
import time
import warnings

import pytest

# They must not each start a thread of linear algebra for every core.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_xdist_setupnodes():
    """ArviZ writes a stamp on each day's first import, and fails if two processes do so at once."""
    with warnings.catch_warnings(action="ignore"):
        importlib.import_module("arviz")


STARTED = time.monotonic()
FIRST_FILES = {"test_reference.py", "test_docs.py"}
LENGTHY = {
    "test_notebooks_run[2_paper]",
    "test_a_spline_basis_whose_rows_are_often_nearly_singular[15]",
    "test_intervals_have_their_nominal_coverage[poisson-options2]",
    "test_two_bounds_that_the_data_contradict_give_a_finite_factor",
    "test_centred_correlated_effects_equal_standard_ones_without_a_warning",
    "test_beta_binomial_rows_agree_with_inner_nuts",
    "test_nuts_agrees_with_the_reference[ttest/unequal]",
    "test_both_questions_that_the_warning_names_can_be_asked",
    "test_runs_that_keep_drifting_stop_early_and_warn",
    "test_the_references_from_programs_with_ordinary_priors[vectors/trend]",
    "test_three_factors_within_240_subjects_need_no_warning",
    "test_a_users_own_law_agrees_with_the_named_one",
    "test_random_slopes[0]",
    "test_correlated_effects_under_default_priors_agree_between_spellings",
    "test_nuts_agrees_with_the_reference[shapes/gamma]",
    "test_nuts_agrees_with_the_reference[anova/0.05/1]",
    "test_poisson_regression_agrees_between_the_routes",
    "test_student_regression_agrees_with_nuts",
    "test_numerical_integration_agrees_with_the_closed_forms",
    "test_a_sparse_table_of_ten_by_ten",
}


def pytest_addoption(parser):
    parser.addoption("--seconds", type=float, help="skip the tests that would start later")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in (item for item in items if item.name in LENGTHY):
        item.add_marker(pytest.mark.lengthy)
    if config.getoption("seconds") is not None:
        items.sort(key=lambda item: (item.name in LENGTHY, item.path.name not in FIRST_FILES))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    seconds = item.config.getoption("seconds")
    if seconds is not None and time.monotonic() - STARTED > seconds:
        pytest.skip("out of time")
