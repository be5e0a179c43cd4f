"""A cloud of points as a sensor sees it, and the covariance of its innovation."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._distributions.density import GaussianDensity
from .._distributions.particles import Particles, cov_weights
from .._distributions.weighted import centred
from .._engine.row import InnovationReport, innovation_report
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless, first_failure
from .._linalg import LazyCovariance, all_finite, gram, log_diagonal, matmul, safe_sqrt, whitener
from .._model.noisy_function import NoisyFunction
from .._model.sensors import Reading
from .propagation import apply_with_noise


class PredictedReadings(NamedTuple):
    """A cloud as one sensor sees it. Noise that is not additive is drawn into `values`."""

    values: Float[Array, "count size"]
    mean: Float[Array, " size"]
    offsets: Float[Array, "count m"]
    weights: Float[Array, " count"]  # of the squared offsets
    noise: LazyCovariance

    @staticmethod
    def of(function: NoisyFunction, cloud: Particles, key: PRNGKeyArray) -> "PredictedReadings":
        if function.inner is None:
            values = jax.vmap(function.noiseless)(cloud.points)
        else:
            values = apply_with_noise(key, function, cloud.points)
        mean, offsets = centred(function.target, values, cloud.weights)
        noise = function.added or LazyCovariance.of(jnp.zeros_like(offsets[0]))
        return PredictedReadings(values, mean, offsets, cov_weights(cloud), noise)

    def covariance(self) -> LazyCovariance:
        return LazyCovariance.of_columns(self.offsets.T, self.weights) + self.noise


def compare_reading(
    reading: Reading, cloud: Particles, key: PRNGKeyArray
) -> tuple[PredictedReadings, InnovationReport, Code]:
    """A reading against the mean and covariance of its prediction, which is what a gate tests."""
    present = reading.mask
    if reading.present is not None and reading.function.slope is None:
        # At a gap the sensor may be singular; its infinite slope must not reach the gradient.
        cloud = jax.tree.map(lambda x: jnp.where(present.any(), x, lax.stop_gradient(x)), cloud)
    seen = PredictedReadings.of(reading.function, cloud, key)
    residual = reading.residual(seen.mean)
    if reading.adapts:
        # As in a Gaussian method, the report shows the noise at the weight that this reading suggests.
        scale = reading.law.scale()
        nis = EnsembleCovariance.of(seen.offsets, seen.weights, scale, present).nis(residual)
        multiple = reading.law.multiple(nis, jnp.sum(present, dtype=nis.dtype))
        seen = seen._replace(noise=scale.scaled(multiple))
    S = EnsembleCovariance.of(seen.offsets, seen.weights, seen.noise, present)
    code = first_failure(reading.code, fail_unless(all_finite(residual), Cause.SENSOR))
    return seen, innovation_report(reading, residual, seen.covariance(), S.nis(residual)), code


class EnsembleCovariance(NamedTuple):
    """`S = Y' Y + R` for a cloud's scaled offsets `Y`, factorised at its smaller size."""

    density: GaussianDensity  # of S; or of R, where the reading is longer than the cloud
    whitened: Float[Array, "count m"]
    inner: Float[Array, "count count"] | None  # the whitener of I + Y R^-1 Y', in that case

    @classmethod
    def of(cls, offsets: Array, weights: Array, noise: LazyCovariance, keep: Array) -> Self:
        offsets, noise = jnp.where(keep[None, :], offsets, 0), noise.masked(keep)
        count, m = offsets.shape
        direct = m <= count
        whole = LazyCovariance.of_columns(offsets.T, weights) + noise
        density = GaussianDensity.of(LazyCovariance.of(whole.matrix()) if direct else noise)
        Y = jax.vmap(density.whiten)(offsets * safe_sqrt(weights)[:, None])
        inner = None if direct else whitener(jnp.eye(count, dtype=Y.dtype) + gram(Y))
        return cls(density, Y, inner)

    @property
    def log_peak(self) -> Float[Array, ""]:
        return self.density.log_peak + (0 if self.inner is None else log_diagonal(self.inner))

    def nis(self, residual: Float[Array, " m"]) -> Float[Array, ""]:
        white = self.density.whiten(residual)
        if self.inner is not None:
            blend = matmul(self.inner.T, matmul(self.inner, matmul(self.whitened, white)))
            white = jnp.concatenate([white - matmul(blend, self.whitened), blend])
        return jnp.where(jnp.isnan(self.density.log_peak), jnp.nan, matmul(white, white))

    def shifts(self, residuals: Array, X: Float[Array, "count n"]) -> Float[Array, "count n"]:
        """The gain `X' Y S^-1` applied to each residual, for the states' scaled offsets `X`."""
        white, Y, W = jax.vmap(self.density.whiten)(residuals), self.whitened, self.inner
        if W is None:
            return matmul(white, matmul(Y.T, X))
        return matmul(matmul(matmul(matmul(white, Y.T), W.T), W), X)
