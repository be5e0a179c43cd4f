import gc
import os
from pathlib import Path

import jax
import pytest

import kalmax as kx

from . import share

# Compiling is most of the suite's time. These flags, and less garbage collection, take off a third.
QUICK = "--xla_cpu_parallel_codegen_split_count=1 " + (
    "--xla_cpu_use_fusion_emitters=false"
    if jax.__version_info__ < (0, 11)
    else "--xla_cpu_opt_preset=FAST_COMPILE"
)
os.environ.setdefault("XLA_FLAGS", QUICK)
# Modules, workers and later runs share what has been compiled. Delete the folder for a cold run.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
gc.set_threshold(100_000, 50, 100)
kx.configure()


def pytest_addoption(parser):
    parser.addoption("--share", type=int, metavar="SEED", help="run this seed's share of the tests")


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        quick = item.get_closest_marker("thorough_except")
        if quick and item.callspec.id not in quick.args:
            item.add_marker("thorough")
    every = {item.nodeid for item in items}
    yield  # to `-m` and `-k`
    if (seed := config.getoption("share")) is not None:
        selected = {item.nodeid: item for item in items}
        chosen = [selected.pop(case) for case in share.picked(selected, every - {*selected}, seed)]
        config.hook.pytest_deselected(items=list(selected.values()))
        items[:] = chosen


def pytest_terminal_summary(terminalreporter, config):
    if (seed := config.getoption("share")) is not None:
        terminalreporter.write_line(f"To run this share again: make share SEED={seed}")


@pytest.fixture(autouse=True, scope="module")
def _compile_quickly(request):
    """Most tests spend their time compiling, so LLVM optimises only where a module asks for it."""
    quick = not getattr(request.module, "OPTIMISE", False)
    jax.config.update("jax_disable_most_optimizations", quick)
    yield
    jax.clear_caches()


@pytest.fixture(scope="session")
def data():
    """The folder of real data."""
    if not os.environ.get("KALMAX_DATA"):
        pytest.skip("KALMAX_DATA does not name the folder of real data")
    return Path(os.environ["KALMAX_DATA"])


@pytest.fixture
def on_xla():
    with kx.backend("xla"):
        yield
