"""A mixture of 1,343 Gaussians finds a solar pressure coefficient from angles alone."""

import pytest

from benchmarks.non_gaussian import track_space_object

OPTIMISE = True

pytestmark = pytest.mark.thorough


def test_the_coefficient_is_found():
    figures = track_space_object()
    assert abs(figures["estimate"] - figures["truth"]) < 3 * figures["deviation"]
    assert figures["deviation"] < 0.02 * figures["prior_deviation"]
