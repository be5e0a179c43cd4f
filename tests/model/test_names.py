import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import kalmax as kx
from kalmax._spaces.labels import mean_places

MODELS = kx.models


def still(size, n=None, **options):
    mean = np.zeros(size) if n is None else np.full(size, 0.5)
    dynamics = kx.Dynamics(lambda x, step: x, 1.0)
    prior, sensor = kx.Gaussian(mean, np.eye(n or size)), kx.Sensor(lambda x, step: x[:1], 1.0)
    return kx.Model(prior, dynamics, sensor, **options)


def tracker(dynamics, size, **options):
    sensor = kx.LinearSensor(np.eye(1, size), 1.0)
    return kx.Model(kx.Gaussian(np.ones(size), 1.0), dynamics, sensor, **options)


@pytest.mark.parametrize(
    ("dynamics", "names"),
    [
        (MODELS.constant_velocity(1.0), "x y vx vy"),
        (MODELS.constant_acceleration(1.0, dims=1, dt=0.5), "x vx ax"),
        (MODELS.coordinated_turn(1.0, 1.0), "x y vx vy turn_rate"),
        (MODELS.unicycle(1.0, input_noise=1.0), "x y heading"),
        (MODELS.two_body(), "x y z vx vy vz"),
        (MODELS.resonator(1.0, 1.0), "position velocity damping"),
        (kx.discretize(MODELS.singer(1.0, 1.0, dims=1), 0.5), "x vx ax"),
        (kx.discretize(MODELS.falling_body()), "height velocity ballistic_coefficient"),
    ],
)
def test_ready_dynamics_name_their_states(dynamics, names):
    names = tuple(names.split())
    model = tracker(dynamics, len(names))
    assert model.names == model.tangent_names == names


def test_names_that_are_given_win_and_reach_every_track():
    model = tracker(MODELS.constant_velocity(1.0, dims=1), 2, names=["range", "rate"])
    smoothed = jax.jit(kx.smooth)(model, np.ones((3, 1)))
    ahead = kx.forecast(model, smoothed.filtered.final, steps=2)
    for result in smoothed, smoothed.filtered, ahead:
        assert result.names == result.tangent_names == ("range", "rate")
    assert still(2).names is None


def test_either_list_of_names_gives_the_other_around_quaternions():
    space = kx.Product((kx.Quaternion(1), 6), (kx.Quaternion(), 4))
    names = ("a", "qw", "qx", "qy", "qz", "b", *(f"camera_q{axis}" for axis in "wxyz"))
    tangent = ("a", "attitude_x", "attitude_y", "attitude_z", "b")
    tangent += tuple(f"camera_attitude_{axis}" for axis in "xyz")
    assert still(10, 8, space=space, names=names).tangent_names == tangent
    derived = still(10, 8, space=space, names=tangent).names
    assert derived == (*names[:6], "qw_2", "qx_2", "qy_2", "qz_2")
    assert mean_places(space, 10) == [0, None, None, None, 5, None, None, None]


def test_consider_takes_names_and_counts_in_the_covariance():
    prior = kx.Gaussian([1.0, 0, 0, 0, 0, 0, 0], np.eye(6))
    sensor = kx.Sensor(lambda x, step: x[4:], 1.0)
    model = kx.Model(prior, MODELS.attitude(1.0, 1.0), sensor, space=kx.Quaternion())
    after, _ = kx.update(model, prior, np.ones(3), kx.EKF(consider="gyro_bias_y"))
    assert_array_equal(after.mean[4:].round(9), [0.5, 0, 0.5])
    for key, message in (6, "6 elements in its covariance: attitude_x"), ("qw", "has: attitude_x"):
        with pytest.raises(ValueError, match=message):
            kx.update(model, prior, np.ones(3), kx.EKF(consider=[key]))
    with pytest.raises(ValueError, match="needs names="):
        kx.filter(still(1), [1.0], kx.EKF(consider="x"))


def test_derived_models_keep_names_only_while_they_hold():
    model = tracker(MODELS.constant_velocity(1.0, dims=1, dt=1.0), 2)
    shaped = kx.add_shaping_filter(
        model, kx.LinearDynamics(0.5, 1.0), kx.Gaussian(0, 1), into_sensor=1
    )
    assert shaped.names == ("x", "vx", "s[0]")
    assert kx.change_variables(model, measurement=[[2]]).names == ("x", "vx")
    assert kx.change_variables(model, state=[[0, 1], [1, 0]]).names is None


def test_the_observability_report_uses_the_names():
    sensor = kx.LinearSensor([[0, 1]], 1.0)
    model = kx.Model(kx.Gaussian([0, 0], 1), MODELS.constant_velocity(1.0, dims=1), sensor)
    assert "Not seen: x\n" in str(kx.observability(model))


@pytest.mark.parametrize(
    ("names", "message"),
    [("xy", "must be strings"), ([0, 1], "must be strings"), (["x", "x"], "more than once"),
     (["x"], "must have 2 names")],
)  # fmt: skip
def test_bad_names_are_refused(names, message):
    with pytest.raises((TypeError, ValueError), match=message):
        still(2, names=names)
