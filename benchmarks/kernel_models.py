"""The models on which native kernels race XLA. Each is a function of its noises."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import kalmax as kx
from examples.kitti import Drive

from . import gaussian


class Case(NamedTuple):
    model: Callable  # of the two noises
    noises: tuple
    options: Callable = lambda rows: {}  # times and inputs
    gaps: float = 0.0  # the share of readings that are missing

    def marked(self):
        """With the sensors' noise to be learned, from twice its true value."""

        def mark(R):
            return (kx.learn.diagonal if R.ndim else kx.learn.positive)(2 * R)

        return self.model(self.noises[0], jax.tree.map(mark, self.noises[1]))

    def readings(self, rows, trials=None):
        def draw(key):
            steps = {"steps": rows} | self.options(rows)
            return kx.simulate(key, self.model(*self.noises), **steps).measurements

        key, rng = jax.random.key(0), np.random.default_rng(0)
        ys = draw(key) if trials is None else jax.vmap(draw)(jax.random.split(key, trials))
        return jax.tree.map(
            lambda y: jnp.where(rng.random((*y.shape[:-1], 1)) < self.gaps, jnp.nan, y), ys
        )


def turn():
    p = gaussian.turning()
    return Case(lambda Q, R: gaussian.model(p._replace(Q=Q, R=R)), (p.Q, p.R))


def robot():
    """A unicycle that sights one landmark: inputs, two wrapped angles, a gate and gaps."""

    def model(Q, R):
        sensor = kx.models.range_bearing_sensor(
            R, point=[0, 30], heading=2, gate=kx.ChiSquareGate(0.999)
        )
        prior = kx.Gaussian([0, 0, 0], [0.1, 0.1, 0.01])
        return kx.Model(prior, kx.models.unicycle(Q), sensor, space=kx.Angles(2))

    def options(rows):
        return {"times": 0.1 * np.arange(rows), "inputs": np.tile([1.0, 0.3], (rows, 1))}

    return Case(model, (jnp.array([1e-3, 1e-3, 1e-4]), jnp.array([0.01, 1e-3])), options, 0.1)


def attitude():
    """A quaternion and gyro biases, with two named direction sensors and gaps."""

    def model(Q, R):
        sensors = {
            "sun": kx.models.direction_sensor(R[0], [1, 0, 0]),
            "field": kx.models.direction_sensor(R[1], [0, 0.6, 0.8]),
        }
        prior = kx.Gaussian([1, 0, 0, 0, 0, 0, 0], [0.02**2] * 3 + [0.01**2] * 3)
        return kx.Model(prior, kx.models.attitude(Q[0], Q[1]), sensors, space=kx.Quaternion(0))

    def options(rows):
        return {"times": 0.5 * np.arange(rows), "inputs": np.tile([0.1, -0.2, 0.05], (rows, 1))}

    return Case(model, (jnp.array([1e-5, 1e-7]), [jnp.array(1e-4), jnp.array(4e-4)]), options, 0.1)


def inertial():
    """Fifteen states: an IMU at 100 Hz in a steady turn, and fixes of an antenna on a lever arm."""

    def model(Q, R):
        mean = [0, 0, 0, 10, 0, 0, 1, 0, 0, 0, *[0] * 6]
        prior = kx.Gaussian(mean, np.repeat([1, 0.1, 0.02, 1e-3, 0.05], 3) ** 2)
        dynamics = kx.models.strapdown(*Q, gravity=[0, 0, -9.81])
        sensors = {"gnss": kx.models.gnss_sensor(R, lever_arm=[0.5, 0, 1])}
        return kx.Model(prior, dynamics, sensors, space=kx.Quaternion(6))

    def options(rows):
        return {
            "times": np.arange(rows) / 100,
            "inputs": np.tile([0, 1, 9.81, 0, 0, 0.1], (rows, 1)),
        }

    return Case(model, (jnp.array([4e-6, 3e-8, 1e-10, 1e-8]), jnp.array(0.25)), options)


def kitti():
    """The KITTI drive (Geiger et al., 2013), with every second fix; None without `KALMAX_DATA`."""
    if not os.environ.get("KALMAX_DATA"):
        return None
    drive = Drive(Path(os.environ["KALMAX_DATA"]) / "kitti_drive")
    noises = jnp.array([8.428e-3, 1.481e-5, 1.848e-8, 9.2307e-7]), jnp.array(1.69e-3)
    return Case(lambda Q, R: drive.model([*Q, R]), noises, drive.clock), drive.readings(2)
