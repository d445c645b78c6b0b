import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from smcjax.experiments.machine.precision import in_precision

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_addoption(parser):
    parser.addoption(
        "--xla",
        choices=["quick", "light", "default"],
        help="How XLA optimises: not at all (as for the quick tests), a little (as for any other "
        "selection), or as it does for users.",
    )


def pytest_configure(config):
    # Tests spend most of their time compiling. With no optimisation that takes half as long as
    # with a little, and the programs run three times as long.
    effort = config.option.xla or ("quick" if config.option.markexpr == "not slow" else "light")
    if effort == "default":
        return
    # The tests are small, and run side by side, so more threads would only wait for each other.
    for threads in ("PJRT_NPROC", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(threads, "1")
    level = 0 if effort == "quick" else 1
    flags = ["cpu_parallel_codegen_split_count=1", f"backend_optimization_level={level}"]
    if jax.__version_info__ < (0, 11):
        flags.append("cpu_use_fusion_emitters=false")
    os.environ.setdefault("XLA_FLAGS", " ".join(f"--xla_{flag}" for flag in flags))


def pytest_report_header():
    return f"jax {jax.__version__}, XLA_FLAGS={os.environ.get('XLA_FLAGS', '')}"


def pytest_collection_finish():
    # Tracing makes so many objects that the garbage collector would take a fifteenth of the time.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    """Run the test once in each precision."""
    with in_precision(request.param):
        yield request.param


@pytest.fixture(params=["cpu", "gpu"])
def paths(request, monkeypatch):
    """Run the test with each platform's code. Only a slow one can afford to empty JAX's caches."""
    if request.node.get_closest_marker("slow"):
        jax.clear_caches()
        request.addfinalizer(jax.clear_caches)
    monkeypatch.setenv("SMCJAX_PATHS", request.param)
    return request.param


@pytest.fixture
def float64():
    with in_precision("float64"):
        yield


@pytest.fixture
def shared_data():
    """The folder of real series, which is not part of the repository."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the real series in ../shared/data are absent")
    return SHARED_DATA
