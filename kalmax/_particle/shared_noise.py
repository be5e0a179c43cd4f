"""Sensors whose noise is tied to another's, by `sensor_cov`, or to the process noise, by `cross_cov`.

Each point knows the process noise `w` that has just moved it. Given that, the sensors' noise is

    v | w ~ N(C' Q^-1 w, R - C' Q^-1 C)

as `simulate` draws it. So a point predicts `h(x) + C' Q^-1 w`, with less noise.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._distributions.belief import AbstractBelief, lazy_cov, normals
from .._distributions.particles import Particles
from .._distributions.weighted import AbstractWeighted
from .._engine.row import RowModel
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless, first_failure
from .._jax.trees import assembled
from .._linalg import LazyCovariance, all_finite, gram, matmul, safe_divide, safe_sqrt, whitener
from .._model.correlations import are_compatible
from .._model.joint import JointReading, joint_sensor
from .._model.laws.gaussian import GaussianLaw
from .._model.model import Model, by_sensor, sensor_label, sensors_of
from .._model.noisy_function import NoisyFunction
from .._model.part import has_gaussian_noise
from .._model.sensors import Reading

# The step of a central difference, in deviations of the sensor's noise.
_STEP = 0.1


class ProcessNoise(NamedTuple):
    """What a transition added to each point."""

    values: Float[Array, "count n"]
    cov: Float[Array, "..."]  # a diagonal, a matrix, or a matrix for each point


class MovedParticles(Particles):
    """Particles from `predict` that keep their process noise, for the `update` that follows."""

    _noise: Float[Array, "count n"]
    _noise_cov: Float[Array, "..."]

    def __pdoc__(self, **options: Any) -> Any:
        """It prints as the `Particles` that users know it for."""
        return with_process_noise(self, None).__pdoc__(**options)


def with_process_noise(cloud: Particles, noise: ProcessNoise | None) -> Particles:
    """The cloud, with this noise in place of any that it keeps."""
    fields = {name: value for name, value in vars(cloud).items() if not name.startswith("_noise")}
    if noise is None:
        return assembled(Particles, **fields)
    return assembled(MovedParticles, **fields, _noise=noise.values, _noise_cov=noise.cov)


def process_noise_of(cloud: Particles) -> ProcessNoise | None:
    if isinstance(cloud, MovedParticles):
        return ProcessNoise(cloud._noise, cloud._noise_cov)
    return None


def needs_process_noise(model: Model) -> bool:
    return model.cross_cov is not None


def known_process_noise(cloud: Particles, given: AbstractBelief) -> ProcessNoise:
    """For a lone update of the belief `given`, from which the cloud was made."""
    noise = process_noise_of(cloud)
    if noise is not None:
        return noise
    if isinstance(given, AbstractWeighted):
        raise ValueError(
            "With cross_cov, a reading depends on the process noise that moved each point, which "
            "this belief does not hold. Give update what predict returned for the same method, or a "
            "Gaussian. If no transition leads to this row, use the model without cross_cov."
        )
    # A Gaussian prediction's whole error has the same covariance with the sensor's noise.
    errors = jax.vmap(cloud.space.subtract, (0, None))(cloud.points, given.mean)
    return ProcessNoise(errors, compact(lazy_cov(given)))


def compact(cov: LazyCovariance) -> Float[Array, "..."]:
    """The matrix, or only its diagonal if that is all."""
    return cov.variances() if cov.is_diagonal else cov.matrix()


def tied_to_dynamics(model: Model) -> list[str]:
    """The sensors whose noise is tied to the process noise."""
    if model.cross_cov is None:
        return []
    return list(by_sensor(model, model.cross_cov, "cross_cov", partial=True))


def tied_sensors(model: Model) -> list[str]:
    """Those whose noise is tied to any other noise, in the order of their names."""
    sharing = {name for pair in model.sensor_cov or () for name in pair}
    return sorted(sharing.union(tied_to_dynamics(model)))


def check_ties(model: Model, likelihoods: Collection[str] = (), sampler: bool = False) -> None:
    """Refuse ties with no joint law. A user's functions may stand in for sensors and dynamics."""
    if sampler and needs_process_noise(model):
        raise ValueError(
            "cross_cov ties a reading to the process noise, and a sampler does not say what noise it "
            "drew. Use the model's dynamics, or add the shared noise to the state."
        )
    for name in tied_sensors(model):
        label = sensor_label(model, name)
        if name in likelihoods:
            raise ValueError(
                f"cross_cov or sensor_cov ties the noise of {label} to another, and a log_likelihood "
                "of that sensor alone gives no joint density. Add the shared noise to the state."
            )
        if not has_gaussian_noise(sensors_of(model)[name]):
            raise ValueError(
                f"Points need the joint law of the noises, and cross_cov gives one only if that of "
                f"{label} is additive and Gaussian. Add the shared noise to the state."
            )


class SharedNoise(NamedTuple):
    """The noise of the tied sensors, as one Gaussian for each point."""

    joint: JointReading
    means: Float[Array, "count m"] | None  # None where no process noise bears on it
    cov: Float[Array, "m m"] | Float[Array, "count m m"]
    code: Code

    @staticmethod
    def of(
        row: RowModel, readings: dict[str, Reading], x: Array, noise: ProcessNoise | None
    ) -> "SharedNoise | None":
        """From all of a row's readings; None if no sensor is tied."""
        tied = {name: readings[name] for name in tied_sensors(row.model)}
        if not tied:
            return None
        joint = row.joint(tied, x)
        assert joint.function.added is not None
        R = joint.function.added.matrix()
        if joint.cross_cov is None:
            return SharedNoise(joint, None, R, joint.code)
        assert noise is not None
        means, rest, code = _conditional(noise, joint.cross_cov, R, joint.mask)
        return SharedNoise(joint, means, rest, first_failure(joint.code, code))

    def mean_cov(self, weights: Float[Array, " count"]) -> LazyCovariance:
        return LazyCovariance.of(_averaged(self.cov, weights))

    def log_densities(
        self, predicted: Float[Array, "count size"], used: Bool[Array, " m"]
    ) -> tuple[Float[Array, " count"], Float[Array, " count"]]:
        """Of the readings about each point's `h(x)`: the density's log peak, and the distance."""

        def at(residual: Array, cov: Array) -> tuple[Array, Array]:
            density = GaussianLaw(cov).density(used)
            return density.log_peak, density.distance(jnp.where(used, residual, 0))

        residuals = jax.vmap(self.joint.residual)(predicted)
        if self.means is not None:
            residuals -= self.means
        return jax.vmap(at, (0, _point_axis(self.cov)))(residuals, self.cov)

    def draws(
        self, key: PRNGKeyArray, count: int, used: Bool[Array, " m"]
    ) -> Float[Array, "count m"]:
        """One for each point, less its mean."""

        def coloured(white: Array, cov: Array) -> Array:
            return matmul(LazyCovariance.of(cov).masked(used).lower(), white)

        white = normals(key, (count, len(used)), self.cov.dtype)
        return jax.vmap(coloured, (0, _point_axis(self.cov)))(white, self.cov)


def _conditional(
    noise: ProcessNoise, C: Float[Array, "n m"], R: Float[Array, "m m"], present: Bool[Array, " m"]
) -> tuple[Float[Array, "count m"], Float[Array, "..."], Code]:
    """The mean of `v` given each point's `w`, its covariance, and a failure if `C` is too large."""
    C_read = jnp.where(present[None, :], C, 0)
    R_read = LazyCovariance.of(R).masked(present).matrix()

    def given(w: Array, Q: Array) -> tuple[Array, Array, Array]:
        if Q.ndim == 2:
            W = whitener(Q)
            white = matmul(W, w)
            B = matmul(W, C)
            possible = are_compatible(Q, C_read, R_read)
        else:
            # No n-by-n matrix is formed: the test is that `R` holds the part that `w` explains.
            white = safe_divide(w, safe_sqrt(Q))
            B = safe_divide(C, safe_sqrt(Q)[:, None])
            explained = gram(jnp.where(present[None, :], B, 0).T)
            possible = are_compatible(explained, explained, R_read)
            possible &= jnp.all((Q[:, None] > 0) | (C_read == 0))
        return matmul(white, B), R - gram(B.T), possible | ~all_finite(Q, R_read)

    axis = _point_axis(noise.cov)
    means, rest, possible = jax.vmap(given, (0, axis), (0, axis, axis))(*noise)
    return means, rest, fail_unless(jnp.all(possible), Cause.CROSS_COV)


def _point_axis(cov: Float[Array, "..."]) -> int | None:
    return 0 if cov.ndim == 3 else None


def _averaged(cov: Float[Array, "..."], weights: Float[Array, " count"]) -> Float[Array, "m m"]:
    return cov if cov.ndim == 2 else jnp.tensordot(weights, cov, 1)


def unread_noise(
    row: RowModel, name: str, function: NoisyFunction, cloud: Particles
) -> tuple[Float[Array, "count m"] | None, LazyCovariance | None, Code]:
    """For a sensor's predicted moments: its noise's mean at each point, and what to add to their spread.

    None stands for zero, and for the sensor's own noise.
    """
    if name not in tied_to_dynamics(row.model):
        return None, None, 0
    C = joint_sensor(row.model, {name: function}, row.step, cloud.points[0])[1]
    assert C is not None and function.added is not None
    R = function.added.matrix()
    noise = process_noise_of(cloud)
    if noise is not None:
        means, rest, code = _conditional(noise, C, R, jnp.ones(len(R), bool))
        return means, LazyCovariance.of(_averaged(rest, cloud.weights)), code

    # A stored cloud has lost its noise. By Stein's lemma, `Cov[h(x), v] = E[H(x)] C` all the same.
    # Differences stand in for `H`, since a sensor of particles may jump.
    def change(x: Array, shift: Array) -> Array:
        ahead = function.noiseless(cloud.space.add(x, shift))
        behind = function.noiseless(cloud.space.add(x, -shift))
        return function.target.subtract(ahead, behind)

    def mean_change(shift: Array) -> Array:
        return matmul(cloud.weights, jax.vmap(change, (0, None))(cloud.points, shift))

    deviations = safe_sqrt(function.added.variances())[:, None]
    shifts = _STEP * safe_divide(C.T, deviations)
    shared = jax.lax.map(mean_change, shifts) * deviations / (2 * _STEP)
    return None, LazyCovariance.of(R + shared + shared.T), 0
