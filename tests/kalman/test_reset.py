"""`Quaternion(reset=True)`: each covariance is about its own mean."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import kalmax as kx

from ..assertions import close
from ..oracle import central_difference

P = np.diag([0.5, 0.01, 0.2])
TURN = np.array([0.6, -0.1, 0.3])


def still(reset, Q=0.0, prior=None):
    """An attitude at rest, read as a rotation vector: a sensor that is linear about the prior."""
    sensor = kx.Sensor(lambda x, step: kx.rotations.to_rotvec(x), [0.02, 0.3, 0.05])
    prior, dynamics = prior or kx.Gaussian([1.0, 0, 0, 0], P), kx.Dynamics(lambda x, step: x, Q)
    return kx.Model(prior, dynamics, sensor, space=kx.Quaternion(reset=reset))


def moved(result, row):
    """A covariance about no rotation, carried to its mean by differences of SciPy's rotations."""
    mean = Rotation.from_quat(result.mean[row], scalar_first=True)
    G = central_difference(
        lambda turn: (mean.inv() * Rotation.from_rotvec(turn)).as_rotvec(), mean.as_rotvec()
    )
    return G @ result.cov[row] @ G.T


@pytest.mark.thorough_except("covariance")
@pytest.mark.parametrize("form", ["covariance", "sqrt", "ud"])
def test_the_filter_and_the_smoother_move_the_covariance_with_the_mean(form):
    """The state never changes, so the row before the reading is smoothed to the row after it."""
    ys = np.array([[np.nan] * 3, TURN, [np.nan] * 3])
    plain = kx.filter(still(False), ys)
    result = kx.smooth(still(True), ys, kx.EKF(form=form))
    assert np.abs(moved(plain, 1) - plain.cov[1]).max() > 0.1 * plain.cov[1].max()
    close(result.filtered.cov[1], moved(plain, 1), 1e-6)
    close(result.mean, np.tile(plain.mean[1], (3, 1)), 1e-9)
    close(result.cov, np.tile(moved(plain, 1), (3, 1, 1)), 1e-6)
    close(result.lag_one_cov, result.cov[1:], 1e-6)


@pytest.mark.thorough
def test_iterating_changes_nothing_where_the_sensor_is_linear_about_the_prior():
    once, again = (kx.filter(still(True), TURN[None], kx.EKF(iterations=n)) for n in (1, 4))
    close(again.mean, once.mean, 1e-9)
    close(again.cov, once.cov, 1e-9)


def test_what_cannot_reset_is_refused():
    with pytest.raises(ValueError, match="parallel=True supports no Quaternion"):
        kx.smooth(still(True), TURN[None], iterations=2, parallel=True)


def test_a_ready_sensor_must_find_its_quaternion_in_the_space():
    prior, dynamics = kx.Gaussian([0.0, 1, 0, 0, 0], 1.0), kx.Dynamics(lambda x, step: x, 1.0)
    sensor = kx.models.direction_sensor(1.0, [0, 0, 1])
    with pytest.raises(ValueError, match="start=1"):
        kx.filter(kx.Model(prior, dynamics, sensor, space=kx.Quaternion(1)), np.ones((1, 3)))
