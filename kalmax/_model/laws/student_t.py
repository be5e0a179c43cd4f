"""Sensor noise with heavy tails."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._checks.arrays import Numbers, as_floats
from ..._distributions.belief import AbstractBelief
from ..._jax.trees import is_traced
from ..._linalg import LazyCovariance, all_finite
from ..._markers.markers import is_marker, resolve
from ..._spaces.spaces import AbstractSpace
from ..values import Value, as_noise
from .base import Condition, GaussianEquivalent
from .gamma import draw_weight, log_student_t
from .gaussian import AbstractScaledLaw, AbstractSensorNoise, GaussianLaw
from .masreliez import masreliez


class StudentT(AbstractSensorNoise):
    """A sensor's `noise` with heavy tails, for readings that hold outliers.

    It is a Gaussian whose covariance is `scale / w`, with a new gamma-distributed weight `w` of mean 1
    for each reading, which the reading's elements share. Its covariance is `scale * dof / (dof - 2)`,
    and infinite for a `dof` of 2 or less.

    Gaussian methods then trust each reading by how well it fits, so an outlier barely moves the estimate
    and no reading need be refused. Their `innovation_cov` holds the noise as that reading was weighed,
    so the `nis` keeps its usual mean. `ParticleFilter` uses the exact density. A gate on the sensor
    judges a reading as if its noise were Gaussian with this `scale`, and what passes is then weighed.

    Args:
        scale: The spread of the good readings, given like a covariance: a matrix, its diagonal or one
            variance, which may be a function of the `Step`, a `PerRow` or a `learn` marker. It must not
            be singular.
        dof: The degrees of freedom: one positive number, or `learn.positive` of one. 1 is Cauchy's
            distribution, 3 to 5 suit most sensors, and the limit of many is a Gaussian.

    Examples:
        A wild third reading leaves the estimate where it was:

        >>> import kalmax as kx
        >>> sensor = kx.LinearSensor(1, kx.StudentT(scale=1, dof=4))
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 0), sensor)
        >>> print(kx.filter(model, [1.0, 1.0, 500.0]).mean[:, 0].round(2))
        [0.47       0.65999997 0.65999997]

    References:
        Masreliez (1975). Approximate non-Gaussian filtering with linear state and observation relations.
        IEEE Transactions on Automatic Control 20(1).

        West (1981). Robust sequential approximate Bayesian estimation. Journal of the Royal Statistical
        Society B 43(2).

        Piché, Särkkä and Hartikainen (2012). Recursive outlier-robust filtering and smoothing for
        nonlinear systems using the multivariate Student-t distribution. IEEE Workshop on Machine Learning
        for Signal Processing.
    """

    scale: Any
    dof: Any

    def __init__(self, scale: Value, dof: Numbers) -> None:
        if isinstance(scale, AbstractBelief | StudentT):
            raise TypeError(f"The scale of StudentT is a covariance; got {type(scale).__name__}.")
        self.scale = as_noise(scale, "The scale of StudentT", infinite=True)
        self.dof = dof if is_marker(dof) else as_floats(dof, "The dof of StudentT")
        value = resolve(self.dof)
        if value.ndim or not (is_traced(value) or 0 < np.asarray(value) < np.inf):
            raise ValueError(
                f"The dof of StudentT must be one positive finite number; got {value}."
            )

    def _law(self, base: GaussianLaw) -> tuple["StudentLaw", Bool[Array, ""]]:
        return StudentLaw(base, self.dof), (self.dof > 0) & all_finite(self.dof)


class StudentLaw(AbstractScaledLaw):
    dof: Float[Array, ""]

    def covariance(self) -> LazyCovariance:
        scale = self.scale().matrix()
        finite = self.dof > 2
        cov = scale * self.dof / jnp.where(finite, self.dof - 2, 1)
        return LazyCovariance.of(jnp.where(finite | (scale == 0), cov, jnp.inf * jnp.sign(scale)))

    def draw(self, key: PRNGKeyArray) -> Float[Array, " n"]:
        key, other = random.split(key)
        return self.base.draw(key) / jnp.sqrt(draw_weight(other, self.dof))

    def log_density(
        self, residual: Float[Array, " n"], keep: Bool[Array, " n"] | None, space: AbstractSpace
    ) -> Float[Array, ""]:
        density = self.base.density(keep)
        size = jnp.asarray(len(residual) if keep is None else keep.sum(), residual.dtype)
        return density.log_peak + log_student_t(density.distance(residual), size, self.dof)

    def multiple(self, distance: Float[Array, ""], size: Float[Array, ""]) -> Float[Array, ""]:
        return (self.dof + distance) / (self.dof + size)

    def information(self, size: Float[Array, ""]) -> Float[Array, ""]:
        return (self.dof + size) / (self.dof + size + 2)

    def equivalent(
        self,
        condition: Condition,
        residual: Float[Array, " m"],
        present: Bool[Array, " m"],
        multiple: Float[Array, ""] | None = None,
    ) -> GaussianEquivalent:
        return masreliez(
            condition, self.scale().masked(present), self.dof, residual, present, multiple
        )
