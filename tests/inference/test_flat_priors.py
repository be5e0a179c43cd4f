"""A flat prior picks the information form."""

import numpy as np
import pytest

import kalmax as kx

from ..assertions import close
from ..oracle import FORMS

MODEL = kx.Model(kx.Information.flat(1), kx.LinearDynamics(1, 0), kx.LinearSensor(1, 1))
YS = np.array([1.0, 2.0, 6.0])


def test_every_form_gives_the_running_mean():
    for form in FORMS:
        result = kx.filter(MODEL, YS, kx.KF(form=form))
        close(result.mean[:, 0], [1, 1.5, 3])
        close(result.cov[:, 0, 0], [1, 1 / 2, 1 / 3])


@pytest.mark.thorough
@pytest.mark.parametrize("method", [kx.EKF(), kx.UKF(form="sqrt")], ids=["EKF", "UKF"])
def test_so_do_the_other_verbs(method):
    close(kx.smooth(MODEL, YS, method).mean, 3)
    close(kx.forecast(MODEL, kx.filter(MODEL, YS, method).final, steps=1, method=method).mean, 3)
    live, belief = kx.Live(MODEL, method), MODEL.prior
    for y in YS:
        live.step(y)
        belief = kx.update(MODEL, kx.predict(MODEL, belief, method), y, method)[0]
    close(live.mean, 3)
    close(belief.mean, 3)


@pytest.mark.thorough
@pytest.mark.parametrize("learn", [kx.fit, kx.em])
def test_learning_finds_the_unbiased_variance(learn):
    model = kx.Model(MODEL.prior, MODEL.dynamics, kx.LinearSensor(1, kx.learn.positive(1.0)))
    close(learn(model, YS, kx.KF()).model.sensor.noise, YS.var(ddof=1), 1e-3)
