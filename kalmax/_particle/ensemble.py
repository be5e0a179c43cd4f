"""What ensemble Kalman filters share. They differ in one function, the `Analysis`.

X, Y  the members' offsets from their mean, and those of their predicted readings, over sqrt(N - 1)
S = Y' Y + R                the innovation's covariance
K = X' Y S^-1               the gain, which is never formed
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._checks.arrays import check_size
from .._distributions.belief import AbstractBelief, normals
from .._distributions.gaussian import gaussian
from .._distributions.particles import Particles, centred_points, is_ensemble, particles
from .._engine.results import FilterResult
from .._engine.row import InnovationReport, RowModel, UpdateResult
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless, first_failure, nan_if_failed
from .._kalman.forms import FORMS
from .._kalman.forms.base import LinearizedMeasurement
from .._kalman.measurement import Pending, Prior, innovation_reports
from .._kalman.stages import edits_of
from .._linalg import LazyCovariance, cholesky, gram, matmul, safe_sqrt
from .._model.model import Model, sensor_label, sensors_of, state_space
from .._spaces.spaces import is_flat
from .base import AbstractParticleAlgorithm
from .divergence import warn_if_diverged
from .innovations import Comparison, EnsembleCovariance, compare
from .propagation import PERTURBING, draw_points, key_for, propagate
from .shared_noise import ProcessNoise, check_ties, tied_to_dynamics

Analysis = Callable[
    [Float[Array, "count n"], EnsembleCovariance, Float[Array, " m"], Float[Array, "count m"]],
    Float[Array, "count n"],
]
"""How far each member moves: from `X`, `S`, the innovation, and each member's simulated reading.

A simulated reading is an offset from the mean prediction, with its own draw of the noise; an analysis
that ignores them costs no draws. Elements that are not used are zero throughout.
"""


class _Readings(NamedTuple):
    """A row's readings as one vector, as they enter the analysis."""

    residual: Float[Array, " m"]
    offsets: Float[Array, "count m"]  # of each member's prediction
    simulated: Float[Array, "count m"]  # those, with a draw of the noise
    noise: LazyCovariance
    used: Bool[Array, " m"]
    reports: dict[str, InnovationReport]
    log_likelihood: Float[Array, ""] | None = None  # the true one, less the Gaussian one
    code: Code = 0


class EnsembleAlgorithm(AbstractParticleAlgorithm):
    """Move the members, inflate them, compare them with the readings, and analyse."""

    def __init__(
        self, members: int, inflation: Float[Array, ""] | None, analysis: Analysis
    ) -> None:
        self.members = members
        self.inflation = inflation
        self.analysis = analysis

    def check(self, model: Model, belief: AbstractBelief) -> None:
        check_ties(model)
        for name, sensor in sensors_of(model).items():
            mixed = name in tied_to_dynamics(model) or not getattr(sensor, "additive", True)
            if mixed and sensor.underweight is not None:
                raise ValueError(
                    f"The underweight of {sensor_label(model, name)} scales H P H' and not the noise. "
                    "An ensemble's spread holds both, where that noise is not additive or is tied to "
                    "the process noise. Remove it, or use a Gaussian method."
                )

    def start(
        self, model: Model, belief: AbstractBelief, key: PRNGKeyArray | None
    ) -> tuple[AbstractBelief, Code]:
        fits = isinstance(belief, Particles) and len(belief.points) == self.members
        if fits and is_ensemble(belief):
            return belief, 0
        check_size(members=self.members, states=belief.mean.size)
        points, _, code = draw_points(key, belief, state_space(model), self.members)
        return particles(points, None, state_space(model)), code

    def moved(self, cloud: Particles, row: RowModel) -> tuple[Particles, Array, Code]:
        points, _, code = propagate(cloud.points, row)
        return particles(points, None, cloud.space), cloud.points, code

    def updated(self, cloud: Particles, row: RowModel, noise: ProcessNoise | None) -> UpdateResult:
        """Inflation makes up for the spread that an analysis loses, so it goes with one."""
        if self.inflation is None:
            return self._analysed(cloud, row, noise)
        factor = self.inflation.astype(cloud.points.dtype)
        usable = fail_unless((factor > 0) & jnp.isfinite(factor), Cause.PREDICTION)
        read = jnp.concatenate([each.mask for each in row.readings(cloud.points[0]).values()])
        growth = jnp.where(read.any() & row.moved, factor - 1, 0)
        result = self._analysed(_shifted(cloud, growth * centred_points(cloud)[1]), row, noise)
        used = jnp.concatenate([report.used for report in result.reports.values()])
        code = first_failure(usable, result.code)
        points = nan_if_failed(jnp.where(used.any(), result.belief.points, cloud.points), code)
        return result._replace(belief=particles(points, None, cloud.space), code=code)

    def reviewed(self, result: FilterResult, throw: bool) -> FilterResult:
        return warn_if_diverged(result, throw)

    def _analysed(
        self, cloud: Particles, row: RowModel, noise: ProcessNoise | None
    ) -> UpdateResult:
        comparison = compare(cloud, row, noise)
        sensors = comparison.readings.values()
        edited = any(each.adapts or each.sensor.underweight is not None for each in sensors)
        readings = (_edited if edited else _plain)(comparison, cloud, row)
        used = readings.used
        residual = jnp.where(used, readings.residual, 0)
        simulated = jnp.where(used[None, :], readings.simulated, 0)

        X = centred_points(cloud)[1] / math.sqrt(self.members - 1)
        S = EnsembleCovariance.of(readings.offsets, comparison.weights, readings.noise, used)
        shifts = self.analysis(X, S, residual, simulated)

        # Each element left out stands as a standard normal at zero, whose height is taken back.
        unused = jnp.sum(~used, dtype=residual.dtype) * math.log(2 * math.pi) / 2
        log_likelihood = jnp.where(used.any(), S.log_peak + unused - S.nis(residual) / 2, 0)
        if readings.log_likelihood is not None:
            log_likelihood += readings.log_likelihood
        singular = fail_unless(~jnp.isnan(S.log_peak), Cause.SINGULAR)
        overflow = fail_unless(jnp.isfinite(log_likelihood), Cause.OVERFLOW)
        code = first_failure(comparison.code, readings.code, singular, overflow)
        posterior = nan_if_failed(_shifted(cloud, shifts), code)
        return UpdateResult(posterior, readings.reports, log_likelihood, code)


def _plain(comparison: Comparison, cloud: Particles, row: RowModel) -> _Readings:
    """Each noise as the model gives it."""
    count = len(cloud.points)
    draws = {}
    if comparison.shared is not None:
        tied = comparison.shared.joint
        key = key_for(row, PERTURBING, list(comparison.readings).index(next(iter(tied.readings))))
        together = comparison.shared.draws(key, count, comparison.used(tied.readings))
        draws = {name: together[:, span] for name, _, span in tied.spans()}
    for index, (name, reading) in enumerate(comparison.readings.items()):
        # A noise that is not additive has been drawn already.
        if name not in draws and reading.function.inner is None:
            draws[name] = reading.law.draws(key_for(row, PERTURBING, index), count)

    names = comparison.order()
    offsets = [comparison.seen[name].offsets for name in names]
    simulated = list(map(_perturbed, offsets, map(draws.get, names)))
    return _Readings(
        jnp.concatenate([comparison.reports[name].innovation for name in names]),
        jnp.hstack(offsets),
        jnp.hstack(simulated),
        comparison.noise(cloud.weights),
        comparison.used(names),
        comparison.reports,
    )


def _edited(comparison: Comparison, cloud: Particles, row: RowModel) -> _Readings:
    """After the stages of a Kalman update, which underweight, gate and reweight.

    They see the readings as `H z + v`, where `z` is a standard normal and `H H' = Y' Y`.
    """
    names = comparison.order()
    joint = row.joint({name: comparison.readings[name] for name in names}, cloud.points[0])
    offsets = jnp.hstack([comparison.seen[name].offsets for name in names])
    residual = joint.residual(jnp.concatenate([comparison.seen[name].mean for name in names]))
    # NaN that a gap hides must not spread through the factor.
    known = joint.mask[:, None] | jnp.isfinite(offsets.T)
    H = jnp.where(known, offsets.T, 0) * safe_sqrt(comparison.weights)[None, :]
    if len(H) < len(offsets):
        H = cholesky(gram(H))
    identity = jnp.eye(H.shape[1], dtype=H.dtype)
    standard = gaussian(jnp.zeros_like(identity[0]), identity)
    prior = Prior(FORMS["covariance"], standard, standard, None)

    linear = LinearizedMeasurement(H, comparison.noise(cloud.weights), residual)
    pending = Pending(joint, linear, joint.present)
    for edit in edits_of(joint, gating=True):
        pending = edit(pending, prior)
    reports = pending.reports or innovation_reports(prior, joint, pending.linear)

    noise = pending.linear.noise
    draws = _gaussian_draws(key_for(row, PERTURBING), noise.masked(pending.used), len(offsets))
    return _Readings(
        pending.linear.residual,
        offsets,
        _perturbed(offsets, draws),
        noise,
        pending.used,
        {name: reports[name] for name in comparison.readings},
        pending.log_likelihood,
        pending.code,
    )


def _gaussian_draws(key: PRNGKeyArray, cov: LazyCovariance, count: int) -> Float[Array, "count m"]:
    """For a covariance that is more than a diagonal. Its diagonal terms are not made matrices."""
    variances, columns = cov.diagonal_and_columns()
    white = normals(key, (count, sum(columns.shape)), cov.dtype)
    own, shared = jnp.split(white, [len(variances)], axis=1)
    return own * safe_sqrt(variances)[None, :] + matmul(shared, columns.T)


def _perturbed(offsets: Float[Array, "count m"], draws: Array | None) -> Float[Array, "count m"]:
    """The draws are centred, so that the mean takes the Kalman step exactly."""
    return offsets if draws is None else offsets + draws - jnp.mean(draws, axis=0, keepdims=True)


def _shifted(cloud: Particles, shifts: Float[Array, "count n"]) -> Particles:
    """Each member moved by a vector of the tangent space at the mean."""
    space = cloud.space
    if is_flat(space):
        return particles(jax.vmap(space.add)(cloud.points, shifts), None, space)
    mean, offsets = centred_points(cloud)
    return particles(jax.vmap(space.add, (None, 0))(mean, offsets + shifts), None, space)
