"""Tests that reject a reading which the prediction makes implausible."""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import chdtri

from .._base.arrays import as_floats, as_fraction
from .._base.reprs import PublicModule
from .._jax.trees import is_traced


class AbstractGate(PublicModule):
    @abc.abstractmethod
    def _passes(
        self,
        innovation: Float[Array, " m"],
        variances: Float[Array, " m"],
        nis: Float[Array, ""],
        present: Bool[Array, " m"],
    ) -> Bool[Array, " m"]:
        """The elements to use. NaN passes, so that a failure is reported and not rejected."""


class ChiSquareGate(AbstractGate):
    """Reject a sensor's whole reading when its NIS is too large for the elements present.

    Args:
        probability: The share of good readings that pass, such as 0.999.
    """

    probability: float = eqx.field(static=True)

    def __init__(self, probability: float) -> None:
        self.probability = as_fraction(probability, "The probability of ChiSquareGate")

    def threshold(self, degrees: int) -> float:
        """The largest NIS that passes, for this many elements."""
        return float(chdtri(degrees, 1 - self.probability))

    def _passes(self, innovation: Array, variances: Array, nis: Array, present: Array) -> Array:
        limits = [np.inf, *chdtri(np.arange(1, len(present) + 1), 1 - self.probability)]
        # A flat prior predicts nothing. What it reaches spends one degree at least.
        known = present & jnp.isfinite(variances)
        degrees = jnp.where(known.any(), jnp.sum(present) - jnp.sum(jnp.any(present & ~known)), 0)
        return present & ~(nis > jnp.asarray(limits, nis.dtype)[degrees])


class SigmaGate(AbstractGate):
    """Reject each element whose innovation is more than `sigmas` standard deviations."""

    sigmas: Float[Array, ""]

    def __init__(self, sigmas: float) -> None:
        self.sigmas = as_floats(sigmas, "sigmas")
        if self.sigmas.ndim or not (is_traced(self.sigmas) or np.asarray(self.sigmas) > 0):
            raise ValueError(f"The sigmas of SigmaGate must be one positive number; got {sigmas}.")

    def _passes(self, innovation: Array, variances: Array, nis: Array, present: Array) -> Array:
        too_far = innovation**2 > self.sigmas.astype(variances.dtype) ** 2 * variances
        return present & ~(too_far & (variances > 0))


def passes_gate(
    gate: AbstractGate | None, innovation: Array, variances: Array, nis: Array, present: Array
) -> Bool[Array, " m"]:
    """The elements to use. Without a gate, those are all that are present."""
    return present if gate is None else gate._passes(innovation, variances, nis, present)
