"""What workers need in order to run side by side and share their compilations."""

import gc
import importlib
import os
import tempfile
import warnings

import jax
import pytest

# LLVM works less on each program. XLA's own passes, which decide what is computed, are as ever.
QUICK_COMPILING = (
    "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_parallel_codegen_split_count=1"
)
# These read jaxprs or count compilations, so a release of JAX is most likely to break them.
NEAR_JAX = "reading/", "numerics/", "chain/test_compilation.py"


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail whatever would be skipped")


def pytest_configure(config):
    """Set the environment, which workers, subprocesses and notebooks inherit."""
    os.environ.setdefault("XLA_FLAGS", QUICK_COMPILING)
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if folder is None:
        # JAX runs what it finds there, so the folder must be this user's alone.
        temporary = tempfile.TemporaryDirectory(prefix="jaxintegral-tests-")
        config.add_cleanup(temporary.cleanup)
        folder = temporary.name
    for name, value in {
        "jax_compilation_cache_dir": folder,
        "jax_persistent_cache_min_compile_time_secs": 0,
        "jax_persistent_cache_min_entry_size_bytes": -1,
    }.items():
        os.environ[name.upper()] = str(value)
        jax.config.update(name, value)  # this process has imported JAX already
    if config.getoption("no_skips"):
        config.pluginmanager.register(NoSkips())


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        near = item.nodeid.removeprefix("tests/").startswith(NEAR_JAX)
        if near and not item.get_closest_marker("slow"):
            item.add_marker(pytest.mark.newest)


def pytest_collection_finish():
    """Tracing makes many objects, and each full search for cycles visits every imported one."""
    gc.freeze()
    gc.set_threshold(10_000)


class NoSkips:
    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_runtest_makereport(self):
        return self.failed_if_skipped((yield))

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_make_collect_report(self):
        return self.failed_if_skipped((yield))

    @staticmethod
    def failed_if_skipped(report):
        if report.skipped:
            reason = vars(report).pop("wasxfail", None)
            report.outcome = "failed"
            report.longrepr = f"--no-skips: {report.longrepr if reason is None else reason}"
        return report


def pytest_xdist_setupnodes():
    # Workers must not each start a thread of linear algebra for every core. They load NumPy before
    # this file, so they cannot see to that themselves.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # ArviZ writes a stamp on each day's first import, and fails if two processes do so at once.
    with warnings.catch_warnings(action="ignore"):
        importlib.import_module("arviz")
