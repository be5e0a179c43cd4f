"""Losses on smoothed beliefs, and weights for squared errors."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import kalmax as kx
from kalmax import learn

from ..assertions import close
from ..oracle import scalar_model
from .joint import READINGS, STATES, posterior

MODEL = scalar_model(F=0.9, Q=learn.positive(1.0), R=2.0)
WEIGHTS = [np.linspace(0, 2, len(x))[:, None] for x in STATES]
CART = kx.Model(
    kx.Gaussian([0.0, 0.0], 1),
    kx.LinearDynamics([[1, 1], [0, 1]], learn.positive(1.0)),
    kx.LinearSensor([[1, 0]], 1),
    names=["x", "v"],
)
YS, TRUTH = READINGS[1], np.stack([STATES[1], STATES[0][:12]], axis=1)
TRUTH[5], TRUTH[7, 1] = np.nan, np.nan


def by_hand(loss, Q):
    total = 0
    for x, ys, weights in zip(STATES, READINGS, WEIGHTS, strict=True):
        m, P, _ = posterior(ys, Q, 2.0)
        rows = (
            weights[:, 0] * (x - m) ** 2
            if loss == "squared_error"
            else -norm.logpdf(x, m, np.diag(P) ** 0.5)
        )
        total += rows.sum()
    return total


@pytest.mark.parametrize(
    "loss, form",
    [
        ("squared_error", "covariance"),
        pytest.param("truth_density", "covariance", marks=pytest.mark.thorough),
        pytest.param("truth_density", "sqrt", marks=pytest.mark.thorough),
    ],
)
def test_a_smoothed_loss_on_unequal_lengths_reaches_its_optimum(loss, form):
    weights = WEIGHTS if loss == "squared_error" else None
    options = {"loss": loss, "truth": STATES, "weights": weights, "smoothed": True, "batch": True}
    fit = kx.fit(MODEL, READINGS, kx.KF(form=form), **options)
    best = minimize_scalar(lambda q: by_hand(loss, np.exp(q)), (-1, 0), tol=1e-10)
    assert fit.converged
    close(fit.history[0], by_hand(loss, 1.0), 1e-10)
    close(fit.model.dynamics.noise, np.exp(best.x), 1e-4)


@pytest.mark.thorough
def test_a_function_is_given_the_smoothers_result():
    def loss(result, truth):
        return result.lag_one_cov.sum()

    fit = kx.fit(MODEL, YS, loss=loss, smoothed=True, max_steps=0)
    close(fit.loss, np.diag(posterior(YS, 1.0, 2.0)[1], 1).sum(), 1e-10)


def test_weights_by_element_name_and_row():
    squares = np.nan_to_num(kx.filter(CART, YS).mean - TRUTH) ** 2
    rows = np.arange(12.0)[:, None]
    for given, meant in ([1, 9], [1, 9]), ({"v": 3}, [0, 3]), (rows, rows), (2, 2):
        fit = kx.fit(CART, YS, loss="squared_error", truth=TRUTH, weights=given, max_steps=0)
        close(fit.loss, np.sum(squares * meant), 1e-12)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"weights": [1, -1]}, "not negative"),
        ({"weights": [1, np.nan]}, "finite"),
        ({"weights": [0, 0]}, "above zero"),
        ({"weights": np.ones(12)}, r"\(12, 1\) for the rows"),
        ({"weights": np.eye(2)}, "must broadcast"),
        ({"weights": {"y": 1}}, "x, v"),
        ({"weights": pd.Series({"y": 1, "x": 1})}, "x, v"),
        ({"weights": pd.DataFrame({"vel": [1] * 12, "x": 1})}, "not in their places"),
        ({"weights": [1, 1], "loss": "truth_density"}, "squared_error. alone"),
        ({"smoothed": True, "loss": "likelihood", "truth": None}, "does not change"),
        ({"smoothed": True, "method": kx.ParticleFilter(10), "key": jax.random.key(0)}, "Gaussian"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        kx.fit(CART, YS, **{"loss": "squared_error", "truth": TRUTH} | options)


def test_a_frame_of_truth_is_read_by_the_states_names():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"v": TRUTH[:, 1], "x": TRUTH[:, 0]})
    options = {"loss": "squared_error", "weights": 1, "max_steps": 0}
    assert (
        kx.fit(CART, YS, truth=frame, **options).loss
        == kx.fit(CART, YS, truth=TRUTH, **options).loss
    )
