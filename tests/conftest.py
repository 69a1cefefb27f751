import atexit
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the test processes already fill the cores
os.environ["MPLBACKEND"] = "Agg"
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:  # what one test has compiled, the others and their processes reuse
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxmatch-tests-")
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")

import jax
import pandas as pd
import pytest
from hypothesis import settings

jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--unoptimised", action="store_true", help="compile in a third of the time, to slower code")


def pytest_configure(config):
    """XLA still simplifies and fuses. It reads its flags at the first computation, and child processes inherit them."""
    if config.getoption("--unoptimised"):
        flags = [os.environ.get("XLA_FLAGS", ""), "--xla_backend_optimization_level=0"]
        if jax.__version_info__ < (0, 11):
            flags += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
        if "PYTEST_XDIST_WORKER" not in os.environ:
            os.environ["XLA_FLAGS"] = " ".join(flags).strip()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "data_path" in item.fixturenames:
            item.add_marker(pytest.mark.optimised)


@pytest.fixture(scope="session")
def data_path():
    """The path of a public data file. These belong to their publishers and are not in the repository."""
    folder = Path(os.environ.get("JAXMATCH_DATA", Path(__file__).parents[2] / "shared" / "data"))

    def find(name):
        if not (folder / name).exists():
            stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
            stop(f"{name} is not in {folder}. Set JAXMATCH_DATA to the folder that holds it.")
        return folder / name

    return find


@pytest.fixture(scope="session")
def public_data(data_path):
    return lambda name: pd.read_csv(data_path(name))


@pytest.fixture(scope="session")
def reference(data_path):
    """Values from separate implementations, which are kept beside the data."""
    return lambda name: json.loads(data_path(f"../reference/{name}").read_text())


_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **details: event.endswith("backend_compile_duration") and _compilations.append(details)
)


@pytest.fixture
def compilations():
    """A list that grows by one at each compilation."""
    _compilations.clear()
    return _compilations


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    yield
    jax.clear_caches()  # thousands of live programs exhaust the process's memory maps


@pytest.fixture
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


_UNDER_A_CAP = """
import resource
import jaxmatch

with open("/proc/self/statm") as usage:  # JAX has reserved much that it never touches
    cap = int(usage.read().split()[0]) * resource.getpagesize() + 2**30
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for call in CALLS:
    try:
        eval(call)
    except jaxmatch.InputError as error:
        assert "limit" in str(error) or "too many" in str(error), (call, error)
        print(call)
"""


@pytest.fixture
def assert_refused_under_a_cap():
    """Run `setup` in a new process, allow it one more gigabyte, and require each call to be refused for its size."""
    if sys.platform != "linux":
        pytest.skip("the cap on memory is set from /proc")

    def run(setup, calls):
        script = f"{setup}\nCALLS = {calls!r}{_UNDER_A_CAP}"
        done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
        assert done.stdout.splitlines() == calls, done.stderr[-2000:]

    return run
