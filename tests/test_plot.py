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
