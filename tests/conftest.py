import os

# The references multiply tiny matrices, for which a BLAS thread pool only spins.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings

import jaxfilter as jf

jf.configure(cpu_devices=2)
# Nearly all of the suite's time is compilation, of programs that then run for a millisecond.
os.environ["XLA_FLAGS"] += " --xla_backend_optimization_level=1"
jax.config.update("jax_traceback_in_locations_limit", 0)


def pytest_configure(config):
    """Many tests compile equal programs, so one run's workers share a cache."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="jaxfilter-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAXFILTER_TEST_CACHE"] = folder.name
    jax.config.update("jax_compilation_cache_dir", os.environ["JAXFILTER_TEST_CACHE"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets, which are not ours to ship."""
    if "JAXFILTER_DATA" not in os.environ:
        pytest.skip("JAXFILTER_DATA does not name a folder with the public data sets")
    return Path(os.environ["JAXFILTER_DATA"])


@pytest.fixture(autouse=True, scope="module")
def compiled_code(request):
    """Each file compiles with its own settings, and releases its programs when it ends.

    Unoptimised code fuses no multiplication with an addition, so tests of rounding do not use it.
    """
    unoptimised = request.node.get_closest_marker("unoptimised") is not None
    jax.config.update("jax_disable_most_optimizations", unoptimised)
    yield
    jax.clear_caches()


@pytest.fixture
def compilations():
    """A list that grows whenever JAX lowers a program in order to compile it."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda: 0)()
    assert seen, "JAX no longer reports its compilations under this name"
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
