import os
from pathlib import Path

import jax
import pytest

import kalmax as kx

kx.configure()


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
