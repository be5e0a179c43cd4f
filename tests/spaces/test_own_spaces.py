"""Scores, frames, plots and reports in a right-invariant pose, a kilometre from the origin."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx

from ..assertions import close

Figure = pytest.importorskip("matplotlib.figure").Figure
NAMES = ["x", "y", "heading"]
PLAIN = kx.Angles(2)


def turned(angle, p):
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return jnp.array([cos * p[0] - sin * p[1], sin * p[0] + cos * p[1]])


class RightInvariant(kx.AbstractSpace):
    def add(self, x, delta):
        chord = jnp.sinc(delta[2] / (2 * np.pi)) * turned(delta[2] / 2, delta[:2])
        return jnp.append(turned(delta[2], x[:2]) + chord, x[2] + delta[2])

    def subtract(self, x, y):
        angle = PLAIN.subtract(x, y)[2]
        chord = x[:2] - turned(angle, y[:2])
        return jnp.append(turned(-angle / 2, chord) / jnp.sinc(angle / (2 * np.pi)), angle)


def robot(space):
    """One robot in either space: its noise enters through the world's coordinates."""

    def drive(x, w, step):
        return x + jnp.array([jnp.cos(x[2]), jnp.sin(x[2]), 0.15]) + w

    start = np.array([800.0, 600, 0])
    into = np.eye(3) if space is PLAIN else np.array([[1, 0, 600], [0, 1, -800], [0, 0, 1.0]])
    prior = kx.Gaussian.from_factor(start, into @ np.diag([0.1, 0.1, 0.01]))
    dynamics = kx.Dynamics(drive, [1e-3, 1e-3, 1e-5], additive=False)
    sensor = kx.Sensor(lambda x, step: x[:2], 0.04)
    return kx.Model(prior, dynamics, sensor, space=space, names=NAMES)


@pytest.fixture(scope="module")
def runs():
    """The truth, and the filter in the invariant space and in the world's coordinates."""
    world = kx.simulate(jax.random.key(0), robot(PLAIN), steps=40)
    results = (kx.filter(robot(space), world.measurements) for space in (RightInvariant(), PLAIN))
    return np.asarray(world.states), *results


def axes():
    return Figure().subplots()


def band(ax):
    return np.ptp(ax.collections[0].get_paths()[0].vertices[:, 1])


def test_a_score_says_which_errors_it_gives(runs):
    truth, result, plain = runs
    tangent, world = kx.score(result, truth), kx.score(result, truth, space=PLAIN)
    assert tangent.rmse[0] > 1 and "\ntangent x " in str(tangent) and "space=" in str(tangent)
    assert "tangent" not in str(world).lower()
    close(world.rmse[:2], np.sqrt(np.mean((result.mean - truth) ** 2, axis=0))[:2])
    close(world.std, kx.score(plain, truth).std, 0.02)
    close(world.mean_nees, tangent.mean_nees, 0.02)


def test_frames_and_plots_of_estimates_are_in_the_worlds_coordinates(runs):
    _, result, plain = runs
    frame = result.to_frame()
    close(np.transpose([frame[name, "std"] for name in NAMES]), plain.std, 0.03)
    ours, theirs = (kx.plot.track(each, ax=axes()).patches for each in (result, plain))
    for a, b in zip(ours, theirs, strict=True):
        close(np.ptp(a.get_xy(), axis=0), np.ptp(b.get_xy(), axis=0), 0.03)
    close(*(band(kx.plot.estimates(each, "y", ax=axes())) for each in (result, plain)), 0.01)


def test_plots_of_errors_say_which_they_are(runs):
    truth, result, plain = runs
    assert kx.plot.errors(result, truth, "x", ax=axes()).get_ylabel() == "error in tangent x"
    ax = kx.plot.errors(result, truth, "x", space=PLAIN, ax=axes())
    assert ax.get_ylabel() == "error in x"
    close(band(ax), 4 * plain.std[:, 0].max(), 0.03)
    for space, label in (None, "tangent x"), (PLAIN, "x"):
        panels = kx.plot.all_errors(result, truth, space=space, axes=Figure().subplots(3))
        assert panels[0].get_ylabel() == label
    close(band(panels[0]), band(ax))


@pytest.mark.slow
def test_reports_say_tangent():
    model = robot(RightInvariant())
    study = kx.monte_carlo(jax.random.key(0), model, trials=20, steps=3)
    assert "\ntangent x " in str(study) and list(study.state_verdicts) == NAMES
    assert "tangent RMSE" in str(kx.Comparison({"only": study}))
    assert kx.plot.sigmas(study, "y", ax=axes()).get_ylabel() == "error in tangent y"


class Logarithmic(kx.AbstractSpace):
    def add(self, x, delta):
        return x * jnp.exp(delta)

    def subtract(self, x, y):
        return jnp.log(x / y)


class Scaled(kx.AbstractSpace):
    unit: float | jax.Array

    def add(self, x, delta):
        return x + self.unit * delta

    def subtract(self, x, y):
        return (x - y) / self.unit


def unread(prior, space, reading_space=None):
    sensor = kx.Sensor(lambda x, step: x[-1:], 0, space=reading_space)
    model = kx.Model(prior, kx.Dynamics(lambda x, step: x, 0), sensor, space=space)
    return model, kx.forecast(model, prior, steps=1)


def test_a_block_of_a_product_a_reading_and_a_mixture():
    space = kx.Product((None, 1), (kx.Quaternion(), 4), (Logarithmic(), 1))
    prior = kx.Gaussian([0, 1, 0, 0, 0, 50], [4, 1e-4, 1e-4, 1e-4, 0.01])
    result = unread(prior, space, Logarithmic())[1]
    close(result.to_frame().xs("std", axis=1, level=1).iloc[0], [2, 0.01, 0.01, 0.01, 5])
    close(result.readings.to_frame()["y", "std"], 5)
    close(np.ptp(kx.plot.track(result, (0, 5), ax=axes()).patches[0].get_xy(), axis=0), [8, 20])
    mixture = kx.Mixture([1.0], [[50.0]], [[[0.01]]], space=Logarithmic())
    close(np.ptp(kx.plot.mixture(mixture, ax=axes()).lines[0].get_xdata()), 8 * 5)


def test_a_space_that_holds_arrays_must_be_given():
    close(unread(kx.Gaussian(0, 1), Scaled(10.0))[1].to_frame()["x[0]", "std"], 10)
    model, result = unread(kx.Gaussian(0, 1), Scaled(jnp.array(10.0)))
    close(band(kx.plot.estimates(result, space=model.space, ax=axes())), 40)
    for call in result.to_frame, lambda: kx.plot.estimates(result, ax=axes()):
        with pytest.warns(UserWarning, match="of its tangent elements"):
            call()
