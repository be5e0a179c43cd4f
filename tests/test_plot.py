import equinox as eqx
import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import kalmax as kx

from .assertions import close
from .oracle import scalar_model

KEY = jax.random.key(0)
SENSOR = kx.LinearSensor(np.eye(2), [1, 4], gate=kx.SigmaGate(4))
MODEL = kx.Model(kx.Gaussian([0, 0], 1), kx.LinearDynamics(np.eye(2), 1), {"gps": SENSOR})
TRUTH = np.arange(8.0).reshape(4, 2)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def result():
    return kx.filter(MODEL, {"gps": [[0, 1], [np.nan, 2], [99, 3], [2, 4]]})


def band(ax):
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    return heights.min(), heights.max()


def test_estimates(result, ax):
    kx.plot.estimates(result, 1, truth=TRUTH, times=[0, 1, 5, 6], sigmas=3, ax=ax)
    close(ax.lines[0].get_xydata().T, [[0, 1, 5, 6], result.mean[:, 1]], atol=1e-12)
    close(ax.lines[1].get_ydata(), TRUTH[:, 1])
    close(band(ax)[1], np.max(result.mean[:, 1] + 3 * result.std[:, 1]))


def test_errors(result, ax):
    kx.plot.errors(result, TRUTH, ax=ax)
    close(ax.lines[0].get_ydata(), (result.mean - TRUTH)[:, 0], atol=1e-12)
    close(band(ax)[0], -2 * result.std[:, 0].max())


def test_track(result, ax):
    kx.plot.track(result, ellipses=2, ax=ax)
    close(np.ptp(ax.patches[1].get_xy(), axis=0), 4 * result.std[-1])


def test_innovations_mark_what_was_rejected(result, ax):
    kx.plot.innovations(result, ax=ax)
    assert {line.get_label(): list(line.get_xdata()) for line in ax.lines} == {
        "used": [0, 3],
        "rejected": [2],
    }
    with pytest.raises(ValueError, match="sensor must be one of"):
        kx.plot.innovations(result, sensor="radar", ax=ax)


def test_study_plots():
    study = kx.monte_carlo(KEY, MODEL, trials=20, steps=3)
    nees, nis, sigmas = Figure().subplots(3)
    close(band(kx.plot.nees(study, ax=nees)), study.nees_bounds[0])
    close(kx.plot.nis(study, ax=nis).lines[0].get_ydata(), study.nis["gps"])
    close(kx.plot.sigmas(study, 1, ax=sigmas).lines[1].get_ydata() ** 2, study.filter_cov[:, 1, 1])


def test_a_studys_picture_marks_the_rows_that_its_report_counts():
    truth = eqx.tree_at(lambda model: model.prior, MODEL, kx.Gaussian([0, 0], 30))
    study = kx.monte_carlo(KEY, MODEL, trials=20, steps=3, truth_model=truth)
    low, high = study.nees_bounds.T
    outside = np.flatnonzero((study.nees < low) | (study.nees > high))
    *_, limit, marked, failed = kx.plot.nees(study, ax=Figure().subplots()).lines
    close(marked.get_xdata(), outside)
    close(failed.get_xdata(), np.flatnonzero(study.nees > limit.get_ydata()))
    line = next(line for line in str(study).splitlines() if line.startswith("NEES"))
    assert line.split()[-5:] == [str(len(failed.get_xdata())), "high", str(len(outside)), "of", "3"]


def test_all_errors_has_a_panel_for_each_state_with_truth(result):
    axes = Figure().subplots(2)
    (panel,) = kx.plot.all_errors(result, TRUTH[:, 1], states=[1], sigmas=1, axes=axes)
    error = (result.mean - TRUTH)[:, 1]
    close(panel.lines[0].get_ydata(), error, atol=1e-12)
    close(band(panel)[1], result.std[:, 1].max())
    assert panel.get_ylim()[0] < error.min()
    assert f"{np.mean(np.abs(error) < result.std[:, 1]):.1%} within" in panel.get_title("right")
    with pytest.raises(ValueError, match="axes must have 2 axes"):
        kx.plot.all_errors(result, TRUTH, axes=axes[:1])


def test_autocorrelation(result, ax):
    kx.plot.autocorrelation(result, 1, lags=2, ax=ax)
    z = result.innovation["gps"][:, 1] / np.sqrt(result.innovation_cov["gps"][:, 1, 1])
    z = np.asarray(z - z.mean())
    close(ax.lines[0].get_ydata(), np.correlate(z, z, "full")[4:6] / (z @ z))
    close(band(ax)[1], 1.96 / 2, 1e-4)
    with pytest.raises(ValueError, match="too few innovations"):
        kx.plot.autocorrelation(result, lags=3, ax=ax)


def test_states_after_a_quaternion_are_chosen_by_name():
    prior = kx.Gaussian([1, 0, 0, 0, 5, 7], [0.01, 0.01, 0.01, 4, 9])
    dynamics, sensor = kx.Dynamics(lambda x, step: x, 0), kx.LinearSensor(np.eye(6)[4:5], 1)
    names = ["qw", "qx", "qy", "qz", "a", "b"]
    model = kx.Model(prior, dynamics, sensor, space=kx.Quaternion(), names=names)
    result = kx.filter(model, [np.nan])
    first, second, third = Figure().subplots(3)
    close(band(kx.plot.estimates(result, "a", ax=first)), [5 - 4, 5 + 4])
    kx.plot.errors(result, [[1, 0, 0, 0, 5, 6]], "b", ax=second)
    close([*second.lines[0].get_ydata(), *band(second)], [1, -6, 6])
    kx.plot.track(result, ("a", -1), ax=third)
    close(np.ptp(third.patches[0].get_xy(), axis=0), [8, 12])
    assert [ax.get_ylabel() for ax in (first, second, third)] == ["a", "error in b", "b"]
    with pytest.raises(ValueError, match="qx has no deviation"):
        kx.plot.estimates(result, "qx", ax=first)


def test_mixture_density_has_the_right_moments(ax):
    x, density = (
        kx.plot.mixture(kx.Mixture([0.4, 0.4, 0.2], [-1, 0, 1], [0.2, 0.5, 0.3]), ax=ax)
        .lines[0]
        .get_data()
    )
    close([np.trapezoid(density, x), np.trapezoid(x * density, x)], [1, -0.2], 1e-3)


def test_loss(ax):
    fit = kx.fit(scalar_model(R=kx.learn.positive(9.0)), [1, 3, 0, 2], max_steps=3)
    close(kx.plot.loss(fit, ax=ax).lines[0].get_ydata(), fit.history)
