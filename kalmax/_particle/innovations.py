"""A cloud of points as a sensor sees it, and the covariance of its innovation."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._distributions.density import GaussianDensity
from .._distributions.particles import Particles, cov_weights
from .._distributions.weighted import centred
from .._engine.row import InnovationReport, RowModel, innovation_report
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless, first_failure
from .._linalg import LazyCovariance, all_finite, gram, log_diagonal, matmul, safe_sqrt, whitener
from .._model.noisy_function import NoisyFunction
from .._model.sensors import Reading
from .._spaces.spaces import AbstractSpace
from .propagation import MEASURING, apply_with_noise, key_for
from .shared_noise import ProcessNoise, SharedNoise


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

    def with_noise(
        self,
        means: Float[Array, "count m"] | None,
        noise: LazyCovariance | None,
        cloud: Particles,
        space: AbstractSpace,
    ) -> "PredictedReadings":
        """For a noise that has its own mean at each point. `values` stay without it."""
        seen = self._replace(noise=noise or self.noise)
        if means is None:
            return seen
        shift = matmul(cloud.weights, means)
        offsets = self.offsets + means - shift[None, :]
        return seen._replace(mean=space.add(self.mean, shift), offsets=offsets)

    def covariance(self) -> LazyCovariance:
        return LazyCovariance.of_columns(self.offsets.T, self.weights) + self.noise

    def nis(self, residual: Float[Array, " m"], keep: Bool[Array, " m"]) -> Float[Array, ""]:
        S = EnsembleCovariance.of(self.offsets, self.weights, self.noise, keep)
        return S.nis(jnp.where(keep, residual, 0))


class Comparison(NamedTuple):
    """A row's readings against a cloud, each by its sensor's name."""

    readings: dict[str, Reading]
    seen: dict[str, PredictedReadings]
    reports: dict[str, InnovationReport]
    shared: SharedNoise | None
    code: Code

    @property
    def weights(self) -> Float[Array, " count"]:
        """Of the squared offsets."""
        return next(iter(self.seen.values())).weights

    def independent(self) -> list[str]:
        """The sensors whose noise is tied to no other."""
        tied = {} if self.shared is None else self.shared.joint.readings
        return [name for name in self.readings if name not in tied]

    def order(self) -> list[str]:
        """Every sensor, with the tied ones last and together."""
        return [*self.independent(), *(() if self.shared is None else self.shared.joint.readings)]

    def used(self, names: Iterable[str]) -> Bool[Array, " m"]:
        return jnp.concatenate([self.reports[name].used for name in names])

    def noise(self, weights: Float[Array, " count"]) -> LazyCovariance:
        """Of all the readings, in `order`. A noise that adapts is left out, as in `JointReading`."""
        blocks = []
        for name in self.independent():
            own = self.seen[name].noise
            nothing = LazyCovariance.of(jnp.zeros(own.size, own.dtype))
            blocks.append(nothing if self.readings[name].adapts else own)
        if self.shared is not None:
            blocks.append(self.shared.mean_cov(weights))
        return LazyCovariance.stack(blocks)


def compare(cloud: Particles, row: RowModel, noise: ProcessNoise | None) -> Comparison:
    """Each reading against the mean and covariance of its prediction, which is what a gate tests."""
    readings = row.readings(cloud.points[0])
    seen = {
        name: _predicted(reading, cloud, key_for(row, MEASURING, index))
        for index, (name, reading) in enumerate(readings.items())
    }
    shared = SharedNoise.of(row, readings, cloud.points[0], noise)
    if shared is not None and shared.means is not None:
        rest = shared.mean_cov(cloud.weights)
        for name, reading, span in shared.joint.spans():
            means = shared.means[:, span]
            space = reading.function.target
            seen[name] = seen[name].with_noise(means, rest.rows(span), cloud, space)

    reports = {}
    codes = [] if shared is None else [shared.code]
    for name, reading in readings.items():
        residual = reading.residual(seen[name].mean)
        reports[name] = _report(reading, seen[name], residual)
        codes += [reading.code, fail_unless(all_finite(residual), Cause.SENSOR)]
    return Comparison(readings, seen, reports, shared, first_failure(*codes))


def _predicted(reading: Reading, cloud: Particles, key: PRNGKeyArray) -> PredictedReadings:
    if reading.present is not None and reading.function.slope is None:
        # At a gap the sensor may be singular; its infinite slope must not reach the gradient.
        read = reading.mask.any()
        cloud = jax.tree.map(lambda x: jnp.where(read, x, lax.stop_gradient(x)), cloud)
    return PredictedReadings.of(reading.function, cloud, key)


def _report(
    reading: Reading, seen: PredictedReadings, residual: Float[Array, " m"]
) -> InnovationReport:
    def under(noise: LazyCovariance) -> InnovationReport:
        own = seen._replace(noise=noise)
        nis = own.nis(residual, reading.mask)
        return innovation_report(reading, residual, own.covariance(), nis)

    if not reading.adapts:
        return under(seen.noise)
    # As in a Gaussian method, a gate judges at the law's scale. The report then shows the noise at the
    # weight that the elements which passed suggest.
    scale = reading.law.scale()
    nis, used = under(scale)[2:]
    if reading.sensor.gate is not None:
        nis = seen._replace(noise=scale).nis(residual, used)
    multiple = reading.law.multiple(nis, jnp.sum(used, dtype=nis.dtype))
    return under(scale.scaled(multiple))._replace(used=used)


class EnsembleCovariance(NamedTuple):
    """`S = Y' Y + R` for a cloud's scaled offsets `Y`, factorised at its smaller size."""

    Y: Float[Array, "count m"]
    R: LazyCovariance
    density: GaussianDensity  # of S; or of R, where the reading is longer than the cloud
    whitened: Float[Array, "count m"]  # Y, by that density
    inner: Float[Array, "count count"] | None  # the whitener of I + Y R^-1 Y', in that case

    @classmethod
    def of(
        cls,
        offsets: Float[Array, "count m"],
        weights: Float[Array, " count"],
        noise: LazyCovariance,
        keep: Bool[Array, " m"],
    ) -> Self:
        offsets = jnp.where(keep[None, :], offsets, 0)
        noise = noise.masked(keep)
        count, m = offsets.shape
        direct = m <= count
        whole = LazyCovariance.of_columns(offsets.T, weights) + noise
        density = GaussianDensity.of(LazyCovariance.of(whole.matrix()) if direct else noise)
        Y = offsets * safe_sqrt(weights)[:, None]
        whitened = jax.vmap(density.whiten)(Y)
        inner = None if direct else whitener(jnp.eye(count, dtype=Y.dtype) + gram(whitened))
        return cls(Y, noise, density, whitened, inner)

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
        white = jax.vmap(self.density.whiten)(residuals)
        Y = self.whitened
        W = self.inner
        if W is None:
            return matmul(white, matmul(Y.T, X))
        return matmul(matmul(matmul(matmul(white, Y.T), W.T), W), X)
