"""The density of the window means, against the joint Gaussian of every state and reading."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation
from scipy.stats import multivariate_normal

import kalmax as kx
from kalmax._inference.sequences import as_sequences
from kalmax._long_run.choice import streams_of
from kalmax._long_run.cuts import _turns
from kalmax._long_run.plans import window_plan
from kalmax._long_run.survey import survey
from kalmax._long_run.window_means import window_loss, window_model

from ..assertions import close

ROWS = 40
F = np.array([[0.9, 0.3], [-0.2, 0.8]])
Q = np.array([[0.5, 0.1], [0.1, 0.3]])
H = np.array([[1.0, 0.0], [0.5, 1.0], [0.0, 2.0]])
R = np.array([[1.0, 0.2, 0.1], [0.2, 0.7, 0.0], [0.1, 0.0, 0.4]])
C = np.array([[0.1, 0.0, 0.05], [0.0, -0.1, 0.0]])
START = np.array([1.0, -2.0])
MODEL = kx.Model(
    kx.Gaussian(START, 2.0),
    kx.LinearDynamics(F, Q),
    {"a": kx.LinearSensor(H[:2], R[:2, :2]), "b": kx.LinearSensor(H[2:], R[2:, 2:])},
    cross_cov={"a": C[:, :2], "b": C[:, 2:]},
    sensor_cov={("a", "b"): R[:2, 2:]},
)


def planned(ys, window, sources=None):
    data = as_sequences(MODEL, {"a": ys[:, :2], "b": ys[:, 2:]}, None, None, None, 0)
    streams = streams_of(MODEL, data, None, sources)
    plan = window_plan(MODEL, None, data, survey(MODEL, None, data)[0], streams, window)
    return plan, window_loss(window_model(data.run(MODEL, None), plan)[0])


def brute_force(ys, plan, cut):
    """Each mean is a row of weights on all the readings."""
    kept = np.asarray(plan.path.kept)
    weights = []
    scales = []
    for w, members in enumerate(np.asarray(cut.members)):
        for sensor, span in zip(cut.sensors, (slice(0, 2), slice(2, 3)), strict=True):
            for slot, j in np.argwhere(sensor.noise_scales[w] > 0):
                row = np.zeros((ROWS, 3))
                for i in np.flatnonzero(members >= 0):
                    turn = (
                        np.eye(span.stop - span.start)
                        if sensor.turns is None
                        else sensor.turns[w, i]
                    )
                    row[kept[members[i]], span] = (
                        np.asarray(sensor.weights)[w, i, slot, j] * np.asarray(turn)[j]
                    )
                weights.append(row.ravel())
                scales.append(np.asarray(sensor.noise_scales)[w, slot, j])
    A = np.array(weights)
    powers = [np.linalg.matrix_power(F, k) for k in range(ROWS)]
    reach = np.block(
        [[H @ powers[abs(k - j)] * (j <= k) for j in range(ROWS)] for k in range(ROWS)]
    )
    signal = A @ reach
    noise = np.array(scales)[:, None] * A
    shared = signal @ block_diag(0 * C, *[C] * (ROWS - 1)) @ noise.T
    cov = signal @ block_diag(2 * np.eye(2), *[Q] * (ROWS - 1)) @ signal.T + shared + shared.T
    cov += noise @ block_diag(*[R] * ROWS) @ noise.T
    return -multivariate_normal(signal[:, :2] @ START, cov).logpdf(A @ np.nan_to_num(ys).ravel())


@pytest.fixture
def ys():
    rng = np.random.default_rng(0)
    ys = rng.normal(size=(ROWS, 3))
    ys[rng.random(ROWS) < 0.6, 2] = np.nan
    ys[[5, 6, 20, 39]] = np.nan
    ys[11, 0] = np.nan
    return ys


def test_the_loss_is_the_density_of_the_means(ys):
    plan, loss = planned(ys, 8.0, {"a": np.arange(ROWS) % 3 == 0})
    assert len(plan.cuts) == 4
    close(loss, np.mean([brute_force(ys, plan, cut) for cut in plan.cuts]), 1e-9)


def test_windows_of_one_row_give_the_likelihood(ys):
    expected = kx.log_likelihood(MODEL, {"a": ys[:, :2], "b": ys[:, 2:]})
    close(planned(ys, 0.25)[1], -expected, 1e-9)


def test_the_readings_of_a_turning_body_are_averaged_in_the_axes_of_the_middle_one():
    body = Rotation.random(5, 0).as_matrix()
    seen = body @ np.random.default_rng(0).normal(size=(3, 4))
    turns = _turns(np.ones((1, 1, 5, 1, 3), bool), seen[None, None], np.ones((1, 1, 5, 3)))
    close(turns[0, 0], body[2] @ body.transpose(0, 2, 1), 0, atol=1e-3)
