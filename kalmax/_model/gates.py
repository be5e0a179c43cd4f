"""Tests that reject a reading which the prediction makes implausible.

A gate is public, so its hook is an underscore method. Only `passes_gate` calls it.
"""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import chdtri

from .._checks.arrays import Numbers, as_floats, as_fraction
from .._display.reprs import PublicModule
from .._jax.trees import is_traced


class AbstractGate(PublicModule):
    """A test that rejects implausible readings: `ChiSquareGate` or `SigmaGate`.

    Use it in annotations and with `isinstance`; it is not for subclassing.
    """

    @abc.abstractmethod
    def _passes(self, innovation: Array, variances: Array, nis: Array, present: Array) -> Array:
        """The elements to use. NaN passes, so that a failure is reported and not rejected."""


def passes_gate(
    gate: AbstractGate | None, innovation: Array, variances: Array, nis: Array, present: Array
) -> Bool[Array, " m"]:
    """The elements to use. Without a gate, those are all that are present."""
    return present if gate is None else gate._passes(innovation, variances, nis, present)


class ChiSquareGate(AbstractGate):
    """Reject a sensor's whole reading when its NIS is too large for the elements present.

    Args:
        probability: The share of good readings that pass, such as 0.999.

    Examples:
        >>> import kalmax as kx
        >>> gate = kx.ChiSquareGate(0.99)
        >>> sensor = kx.LinearSensor([[1, 0], [0, 1]], 0.25, gate=gate)
        >>> round(gate.threshold(2), 2)
        9.21

    References:
        Bar-Shalom, Li and Kirubarajan (2001). Estimation with Applications to Tracking and Navigation.
        Wiley.
    """

    probability: float = eqx.field(static=True)

    def __init__(self, probability: float) -> None:
        self.probability = as_fraction(probability, "The probability of ChiSquareGate")

    def threshold(self, degrees: int) -> float:
        """The gate's limit, which is a quantile of the chi-square distribution.

        Args:
            degrees: The number of elements present.

        Returns:
            The largest NIS that passes.
        """
        return float(chdtri(degrees, 1 - self.probability))

    def _passes(self, innovation: Array, variances: Array, nis: Array, present: Array) -> Array:
        limits = [np.inf, *chdtri(np.arange(1, len(present) + 1), 1 - self.probability)]
        # A flat prior predicts nothing. What it reaches spends one degree at least.
        known = present & jnp.isfinite(variances)
        degrees = jnp.where(known.any(), jnp.sum(present) - jnp.sum(jnp.any(present & ~known)), 0)
        return present & ~(nis > jnp.asarray(limits, nis.dtype)[degrees])


class SigmaGate(AbstractGate):
    """Reject each element whose innovation is too many standard deviations from zero.

    Args:
        sigmas: The most deviations that pass: one positive number.

    Examples:
        >>> import kalmax as kx
        >>> sensor = kx.LinearSensor([[1], [1]], 1, gate=kx.SigmaGate(3))
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 0), sensor)
        >>> print(kx.filter(model, [[0.5, 40.0]]).used)
        [[ True False]]
    """

    sigmas: Float[Array, ""]

    def __init__(self, sigmas: Numbers) -> None:
        self.sigmas = as_floats(sigmas, "sigmas")
        if self.sigmas.ndim or not (is_traced(self.sigmas) or np.asarray(self.sigmas) > 0):
            raise ValueError(f"The sigmas of SigmaGate must be one positive number; got {sigmas}.")

    def _passes(self, innovation: Array, variances: Array, nis: Array, present: Array) -> Array:
        too_far = innovation**2 > self.sigmas.astype(variances.dtype) ** 2 * variances
        return present & ~(too_far & (variances > 0))
