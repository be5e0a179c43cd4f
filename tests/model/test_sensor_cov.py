import jax
import numpy as np
import pytest

import kalmax as kx

from ..assertions import close
from ..oracle import FORMS, System

KEY = jax.random.key(0)
SYSTEM = System.random(3, n=2, m=3, T=5)
SPANS = {"b": slice(0, 2), "a": slice(2, 3)}  # not in the order of their names


def split(system, R=None, gate=None):
    """The system's one sensor as two, which share noise."""
    whole, R = system.model(), system.R if R is None else R
    sensors = {
        name: kx.LinearSensor(
            kx.PerRow(system.H[:, s]),
            kx.PerRow(R[:, s, s]),
            offset=kx.PerRow(system.d[:, s]),
            gate=gate if name == "a" else None,
        )
        for name, s in SPANS.items()
    }
    shared = {("b", "a"): kx.PerRow(R[:, :2, 2:])}
    model = kx.Model(whole.prior, whole.dynamics, sensors, sensor_cov=shared)
    return model, {name: system.ys[:, s] for name, s in SPANS.items()}


def pair(C=0.8, noise=1.0, dynamics=None):
    sensors = {"a": kx.LinearSensor(1, noise), "b": kx.LinearSensor(2, 4)}
    dynamics = dynamics or kx.LinearDynamics(0.9, 1)
    return kx.Model(kx.Gaussian(0, 1), dynamics, sensors, sensor_cov={("a", "b"): C})


def joined(model):
    return kx.Model(model.prior, model.dynamics, kx.LinearSensor([[1], [2]], [[1, 0.8], [0.8, 4]]))


@pytest.mark.thorough_except("covariance")
@pytest.mark.parametrize("form", FORMS)
def test_it_is_one_sensor_with_the_joint_noise(form):
    SYSTEM.check_smoother(kx.smooth(*split(SYSTEM), kx.KF(form=form)))


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options", [{"parallel": True}, {"method": kx.MixtureFilter(max_components=1)}]
)
def test_other_ways_to_filter_honour_it(options):
    SYSTEM.check_filter(kx.filter(*split(SYSTEM), **options), 1e-8)


def test_each_sensor_keeps_its_gate():
    wild, rejected = SYSTEM.ys.copy(), SYSTEM.ys.copy()
    wild[1], rejected[1] = [0.1, 0.2, 1e3], [0.1, 0.2, np.nan]
    result = kx.filter(*split(SYSTEM.with_(ys=wild), gate=kx.SigmaGate(30)))
    SYSTEM.with_(ys=rejected).check_filter(result)


def test_simulate_draws_the_shared_noise():
    drawn = kx.simulate(KEY, pair(), steps=20_000)
    noises = [drawn.measurements["a"] - drawn.states, drawn.measurements["b"] - 2 * drawn.states]
    close(np.cov(np.hstack(noises).T), [[1, 0.8], [0.8, 4]], 0.06)


@pytest.mark.thorough
def test_analyses_and_derived_models_honour_it():
    model, ys = pair(), {"a": [1.0, 2.0], "b": [0.5, 3.0]}
    want = kx.filter(joined(model), np.stack([ys["a"], ys["b"]], 1))
    close(kx.steady_state(model).cov, kx.steady_state(joined(model)).cov)
    close(kx.covariance_analysis(model, steps=2).error_cov, want.cov)
    changed = kx.change_variables(model, measurement={"b": [[10]]})
    close(kx.filter(changed, ys | {"b": [5.0, 30.0]}).mean, want.mean)
    idle = kx.LinearDynamics(1, 0), kx.Gaussian(0, 0)
    close(kx.filter(kx.add_shaping_filter(model, *idle, into_state=1), ys).mean[:, :1], want.mean)
    live = kx.Live(model)
    for a, b in zip(*ys.values(), strict=True):
        live.step({"a": a, "b": b})
    close(live.mean, want.mean[-1])
    flowing = pair(dynamics=kx.LinearSDE(-1, 1))
    close(*(kx.riccati(m, times=[0.0, 1.0]).cov for m in (flowing, joined(flowing))), 1e-7)


@pytest.mark.thorough
def test_fit_learns_it_and_it_saves(tmp_path):
    ys = kx.simulate(KEY, pair(), steps=3000).measurements
    model = kx.fit(pair(kx.learn.free(0.0)), ys).model
    close(model.sensor_cov["a", "b"], 0.8, 0.1)
    kx.save(tmp_path / "model.npz", model)
    assert kx.load(tmp_path / "model.npz", like=pair()).sensor_cov == model.sensor_cov


def rebuilt(sensor_cov):
    return kx.Model(pair().prior, pair().dynamics, pair().sensor, sensor_cov=sensor_cov)


YS = {"a": [1.0], "b": [1.0]}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rebuilt(0.5), "must be a dict"),
        (lambda: rebuilt({("a", "c"): 1}), "two of the sensors"),
        (lambda: rebuilt({("a", "a"): 1}), "two of the sensors"),
        (lambda: rebuilt({("a", "b"): 1, ("b", "a"): 1}), "both orders"),
        (lambda: pair(noise=kx.StudentT(1, 3)), "additive and Gaussian"),
        (lambda: kx.filter(pair([[1, 1]]), YS), r"must have shape \(1, 1\)"),
        (lambda: kx.filter(pair(2.1), YS), "sensor_cov is too large"),
        (lambda: kx.simulate(KEY, pair(2.1), steps=1), "sensor_cov is too large"),
    ],
)
def test_what_cannot_be_right_is_refused(call, message):
    with pytest.raises((TypeError, ValueError, kx.NumericalError), match=message):
        call()
