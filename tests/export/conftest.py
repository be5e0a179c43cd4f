import os
import shutil

import pytest

import kalmax as kx

from ..live.cases import ROBOT_INPUTS, robot


@pytest.fixture
def tool(request):
    """Finds a program. Without it a test is skipped, unless it is thorough and this is CI."""

    def find(name):
        if shutil.which(name):
            return name
        required = os.environ.get("CI") == "true" and request.node.get_closest_marker("thorough")
        (pytest.fail if required else pytest.skip)(f"{name} is missing: run .ci/install-compilers")

    return find


@pytest.fixture(scope="session")
def _robots(tmp_path_factory):
    """Each precision is exported once, when it is first asked for."""
    root = tmp_path_factory.mktemp("robots")

    def folder(dtype):
        if not (root / dtype).exists():
            kx.export_c(robot(), root / dtype, name="nav", inputs=ROBOT_INPUTS, dtype=dtype)
        return root / dtype

    return folder


@pytest.fixture
def robot_in(_robots, tmp_path):
    """A folder of this test's own, with the robot exported as "nav"."""
    return lambda dtype: shutil.copytree(_robots(dtype), tmp_path / dtype)
