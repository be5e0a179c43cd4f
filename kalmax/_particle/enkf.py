"""The ensemble Kalman filter of Evensen (1994), with the perturbed readings of Burgers and others (1998)."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._checks.arrays import Numbers, as_floats, check_count
from .._engine.method import AbstractMethod
from .._jax.trees import is_traced
from .._markers.markers import is_marker, resolve
from .ensemble import EnsembleAlgorithm
from .innovations import EnsembleCovariance

_MAX_MEMBERS = 1_000_000


class EnKF(AbstractMethod):
    """The stochastic ensemble Kalman filter, which perturbs the reading for each member.

    Its beliefs are `Particles`. With a diagonal prior and noise, and fewer members than states, it
    forms no `n`-by-`n` matrix until a `cov` is read. It takes `key=` from the verb.

    `filter` warns if the ensemble has diverged: if a sensor's innovations stay far outside its spread.

    Args:
        members: The size of the ensemble, from 2 to a million, with up to a billion numbers in all
            their states. If a row's readings have more elements than there are members, their
            noise must be additive and not singular.
        inflation: A positive factor on each member's offset from the mean, ahead of each update
            that uses a reading. Gaps, rejected rows and forecasts are not inflated, nor is the prior
            before any transition. It may be a `learn.positive` marker.

    Examples:
        >>> import jax
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 0), kx.LinearSensor(1, 1))
        >>> method = kx.EnKF(1000)
        >>> belief, _ = kx.update(model, model.prior, 2.0, method, key=jax.random.key(0))
        >>> print(belief.points.shape, belief.mean.round())  # the exact mean is 1
        (1000, 1) [1.]

    References:
        Evensen (1994). Sequential data assimilation with a nonlinear quasi-geostrophic model using Monte
        Carlo methods to forecast error statistics. Journal of Geophysical Research.

        Burgers, van Leeuwen and Evensen (1998). Analysis scheme in the ensemble Kalman filter. Monthly
        Weather Review.
    """

    members: int = eqx.field(static=True)
    inflation: Any

    def __init__(self, members: int, *, inflation: Numbers | None = None) -> None:
        self.members = check_count(members, "members", least=2, most=_MAX_MEMBERS)
        if inflation is not None:
            inflation = inflation if is_marker(inflation) else as_floats(inflation, "inflation")
            factor = resolve(inflation)
            if factor.ndim or not (is_traced(factor) or 0 < np.asarray(factor) < np.inf):
                raise ValueError(f"inflation must be one positive number; got {factor}.")
        self.inflation = inflation

    def _algorithm(self) -> EnsembleAlgorithm:
        return EnsembleAlgorithm(self.members, self.inflation, perturbed_readings)


def perturbed_readings(
    X: Float[Array, "count n"],
    S: EnsembleCovariance,
    innovation: Float[Array, " m"],
    simulated: Float[Array, "count m"],
) -> Float[Array, "count n"]:
    """Each member `x` moves by `K (y - h(x) - v)`, with its own draw `v` of the sensor's noise."""
    return S.shifts(innovation[None, :] - simulated, X)
