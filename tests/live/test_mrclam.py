"""The MRCLAM log, with late sightings."""

import pytest

from examples import mrclam_live

from ..assertions import close

OPTIMISE = True


@pytest.mark.thorough
def test_the_live_filter_ends_on_the_batch_filters_answer(data):
    live, batch, late, _ = mrclam_live.run(data / "mrclam6_robot1")
    assert live.k + 1 == len(batch.mean) == 63_319 and late > 1000
    close(live.mean, batch.final.mean)
    close(live.cov, batch.final.cov)
    close(live.log_likelihood, batch.log_likelihood)
