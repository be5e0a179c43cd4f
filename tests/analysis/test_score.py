import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation, Slerp

import kalmax as kx

from ..assertions import close, close_with_gaps

NAN = np.nan
MODEL = kx.Model(
    kx.Gaussian([0, 0], 1), kx.models.constant_velocity(0.1, dims=1), kx.LinearSensor([[1, 0]], 1)
)
YS = np.array([0.5, 1, 3, 2, 5, 4])
TRUTH = np.array([[0, 1], [1, NAN], [NAN, NAN], [NAN, 3], [4, 1], [9, 1]])


@pytest.fixture(scope="module")
def result():
    return kx.filter(MODEL, YS)


def test_figures_with_gaps_equal_those_by_hand(result):
    error, cov = np.asarray(result.mean - TRUTH), np.asarray(result.cov)
    known = ~np.isnan(error)
    rows = zip(error, cov, known, strict=True)
    nees = [e[k] @ np.linalg.inv(P[k][:, k]) @ e[k] if k.any() else NAN for e, P, k in rows]
    score = kx.score(result, TRUTH)
    close_with_gaps(score.error, error)
    close_with_gaps(score.nees, nees)
    close([score.mean_nees, score.expected_nees], [np.nanmean(nees), 8 / 5])
    close([score.rmse**2, score.bias], [np.nanmean(error**2, 0), np.nanmean(error, 0)])
    close(score.std**2, np.mean(result.std**2, 0, where=known))
    close(score.coverage, np.mean(np.abs(error) < 1.96 * result.std, 0, where=known))
    assert score.rows.tolist() == [4, 4] and 0 < score.coverage[0] < 1
    assert "over 5 of 6 rows" in str(score) and "\nvx " in str(score)


def test_truth_for_some_states_by_name(result):
    whole = kx.score(result, TRUTH * [NAN, 1])
    for given, states in (TRUTH[:, 1], ["vx"]), (TRUTH[:, 1:], [1]), ({"vx": TRUTH[:, 1]}, None):
        close_with_gaps(kx.score(result, given, states=states).rmse, whole.rmse)
    assert np.isnan(whole.rmse[0]) and whole.expected_nees == 1
    frame = pd.DataFrame({"vx": TRUTH[:, 1], "x": TRUTH[:, 0]})
    close(kx.score(result, frame).rmse, kx.score(result, TRUTH).rmse)


def test_truth_on_its_own_clock_stops_at_its_ends_and_its_dropouts(result):
    seconds, own = np.arange(6), np.r_[np.arange(4, 13), np.arange(31, 41)] / 10
    truth = np.stack([2 * own, np.full(len(own), 2)], axis=1)
    expected = np.array([[NAN, NAN], [2, 2], [NAN, NAN], [NAN, NAN], [8, 2], [NAN, NAN]])
    score = kx.score(result, truth, times=1.7e9 + seconds, truth_times=1.7e9 + own)
    close_with_gaps(score.error, result.mean - expected)

    expected[2:4] = [[4, 2], [6, 2]]
    start = np.datetime64("2024-01-01")
    dates = start + seconds.astype("m8[s]"), start + np.round(1000 * own).astype("m8[ms]")
    gap = np.timedelta64(2, "s")
    score = kx.score(result, truth, times=dates[0], truth_times=dates[1], max_gap=gap)
    close_with_gaps(score.error, result.mean - expected)
    traced = jax.jit(lambda t: kx.score(result, truth, times=t, truth_times=own, max_gap=2))
    close_with_gaps(traced(seconds).error, score.error)


def test_truth_too_sparse_to_interpolate_is_a_warning(result):
    own = np.array([0, 2, 4, 5])
    clocks = {"times": np.arange(6), "truth_times": own}
    exact = eqx.tree_at(lambda r: r.beliefs.mean, result, np.c_[np.arange(6.0) ** 2, np.ones(6)])
    truth = exact.mean[own]
    with pytest.warns(UserWarning, match="too sparse to interpolate.* in x\\."):
        kx.score(exact, truth, **clocks)
    score = kx.score(exact, truth, max_gap=0, **clocks)
    assert score.rows.tolist() == [4, 4] and not score.rmse.any()


@pytest.mark.thorough
def test_quaternions_and_angles_are_interpolated_and_subtracted_the_short_way():
    space = kx.Product((kx.Quaternion(), 4), (kx.Angles(0), 1))
    turns = Rotation.from_rotvec([[0.3, -0.2, 2.9], [0.1, 0.4, -2.8], [0.2, 0.2, 3.0]])
    q = turns.as_quat(scalar_first=True)
    sensor = kx.LinearSensor(np.eye(5)[4:], 1)
    model = kx.Model(
        kx.Gaussian([*q[2], -3.1], 0.25), kx.Dynamics(lambda x, step: x, 0), sensor, space=space
    )
    truth = np.c_[q[:2] * [[1], [-1]], [3.0, -3.0]]
    score = kx.score(kx.filter(model, [NAN]), truth, times=[0.25], truth_times=[0, 1])
    attitude = (Slerp([0, 1], turns[:2])(0.25).inv() * turns[2]).as_rotvec()
    error = [*attitude, (2 * np.pi - 3.1) - (3 + (2 * np.pi - 6) / 4)]
    close(score.error[0], error)
    close(score.mean_nees, np.sum(np.square(error)) / 0.25)


def test_flat_and_exact_elements():
    flat = eqx.tree_at(lambda model: model.prior, MODEL, kx.Information.flat(2))
    score = kx.score(kx.filter(flat, YS), np.ones((6, 2)))
    assert score.rows.tolist() == [6, 5]
    close(score.nees[0], 0.25)

    exact = kx.Model(kx.Gaussian([0, 5], [1, 0]), kx.LinearDynamics(np.eye(2), 0), MODEL.sensor)
    result = kx.filter(exact, YS)
    right, wrong = (kx.score(result, np.tile([1, b], (6, 1))) for b in (5, 5.01))
    assert right.expected_nees == 1 and np.isfinite(right.mean_nees) and right.coverage[1] == 1
    assert wrong.mean_nees == np.inf and wrong.coverage[1] == 0


def test_batches_and_gradients(result):
    batch = jax.vmap(lambda ys: kx.filter(MODEL, ys))(np.stack([YS, 2 * YS]))
    for truth in TRUTH, np.stack([TRUTH, -TRUTH]):
        close(kx.score(batch, truth).rmse[0], kx.score(result, TRUTH).rmse)

    @jax.jit
    @jax.value_and_grad
    def loss(scale):
        beliefs = jax.tree.map(lambda x: scale * x, result.beliefs)
        score = kx.score(eqx.tree_at(lambda r: r.beliefs, result, beliefs), TRUTH)
        return score.mean_nees + score.rmse.sum()

    close(loss(1.0)[1], (loss(1 + 1e-6)[0] - loss(1 - 1e-6)[0]) / 2e-6, 1e-6)


def test_a_failed_run_has_no_score(result):
    failed = eqx.tree_at(lambda r: r.status.code, result, result.status.code + 1)
    with pytest.raises(kx.NumericalError):
        kx.score(failed, TRUTH)
    score = kx.score(failed, TRUTH, throw=False)
    assert not score.ok and np.isnan(score.mean_nees) and "Nothing was scored" in str(score)


@pytest.mark.parametrize(
    ("truth", "options", "message"),
    [
        (TRUTH[:, 0], {}, "list them in states="),
        (TRUTH[:5], {}, "give times= and truth_times="),
        (TRUTH * NAN, {}, "No row has both"),
        (TRUTH + np.inf, {}, "infinity"),
        ({"speed": YS}, {}, "has the name 'speed'"),
        (TRUTH, {"states": ["x", 0]}, "must differ"),
        (TRUTH, {"truth_times": np.arange(6)}, "needs times="),
        (TRUTH, {"times": np.arange(6), "truth_times": YS}, "never decrease"),
        (TRUTH, {"times": np.arange(6), "truth_times": np.arange(5)}, "like truth"),
        (TRUTH, {"times": np.arange(6), "truth_times": 1e9 + np.arange(6)}, "on one clock"),
    ],
)
def test_bad_truth(result, truth, options, message):
    with pytest.raises(ValueError, match=message):
        kx.score(result, truth, **options)
