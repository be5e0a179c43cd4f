"""The ensemble Kalman filter of Evensen (1994), with the perturbed readings of Burgers and others (1998)."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.arrays import Numbers, as_floats, check_count, check_size
from .._distributions.belief import AbstractBelief
from .._distributions.particles import Particles, centred_points, is_ensemble, particles
from .._engine.method import AbstractMethod
from .._engine.results import FilterResult
from .._engine.row import RowModel, UpdateResult
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless, first_failure, nan_if_failed
from .._jax.trees import is_traced
from .._linalg import LazyCovariance
from .._markers.markers import is_marker, resolve
from .._model.model import Model, refuse_adaptive_noise, state_space
from .._spaces.spaces import is_flat
from .base import AbstractParticleAlgorithm
from .divergence import warn_if_diverged
from .innovations import EnsembleCovariance, compare_reading
from .propagation import MEASURING, PERTURBING, draw_points, key_for, propagate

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

    def _algorithm(self) -> "_EnsembleKalman":
        return _EnsembleKalman(self)


class _EnsembleKalman(AbstractParticleAlgorithm):
    method: EnKF

    def check(self, model: Model, belief: AbstractBelief) -> None:
        super().check(model, belief)
        refuse_adaptive_noise(
            model, "EnKF", "Use a Gaussian method such as UKF, or ParticleFilter."
        )

    def start(self, model: Model, belief: Any, key: PRNGKeyArray | None) -> tuple[Particles, Code]:
        if is_ensemble(belief) and len(belief.points) == self.method.members:
            return belief, 0
        check_size(members=self.method.members, states=belief.mean.size)
        points, _, code = draw_points(key, belief, state_space(model), self.method.members)
        return particles(points, None, state_space(model)), code

    def predict(self, belief: Particles, row: RowModel) -> tuple[Particles, Code]:
        points, _, code = propagate(belief.points, row)
        return particles(points, None, belief.space), code

    def update(self, belief: Particles, row: RowModel) -> UpdateResult:
        """Inflation makes up for the spread that an analysis loses, so it goes with one."""
        if self.method.inflation is None:
            return self._analysis(belief, row)
        factor = self.method.inflation.astype(belief.points.dtype)
        usable = fail_unless((factor > 0) & jnp.isfinite(factor), Cause.PREDICTION)
        read = jnp.concatenate([each.mask for each in row.readings(belief.points[0]).values()])
        growth = jnp.where(read.any() & row.moved, factor - 1, 0)
        result = self._analysis(_shifted(belief, growth * centred_points(belief)[1]), row)
        used = jnp.concatenate([report.used for report in result.reports.values()])
        code = first_failure(usable, result.code)
        points = nan_if_failed(jnp.where(used.any(), result.belief.points, belief.points), code)
        posterior = particles(points, None, belief.space)
        return result._replace(belief=posterior, code=code)

    def reviewed(self, result: FilterResult, throw: bool) -> FilterResult:
        return warn_if_diverged(result, throw)

    def _analysis(self, belief: Particles, row: RowModel) -> UpdateResult:
        """Each member `x` moves by `K (y - h(x) - v)`, with its own draw `v` of the sensor's noise."""
        count = self.method.members
        reports, predictions, errors, codes = {}, [], [], []
        for i, (name, reading) in enumerate(row.readings(belief.points[0]).items()):
            seen, reports[name], code = compare_reading(reading, belief, key_for(row, MEASURING, i))
            error = seen.offsets
            if reading.function.inner is None:
                draws = reading.law.draws(key_for(row, PERTURBING, i), count)
                error = error + draws - jnp.mean(draws, axis=0, keepdims=True)
            predictions.append(seen)
            errors.append(error)
            codes.append(code)
        used = jnp.concatenate([report.used for report in reports.values()])
        residual = jnp.where(used, jnp.concatenate([r.innovation for r in reports.values()]), 0)
        own = residual[None, :] - jnp.where(used[None, :], jnp.hstack(errors), 0)
        offsets = jnp.hstack([seen.offsets for seen in predictions])
        R = LazyCovariance.stack([seen.noise for seen in predictions])
        S = EnsembleCovariance.of(offsets, predictions[0].weights, R, used)
        shifts = S.shifts(own, centred_points(belief)[1] / math.sqrt(count - 1))
        unused = jnp.sum(~used, dtype=residual.dtype) * math.log(2 * math.pi) / 2
        log_likelihood = jnp.where(used.any(), S.log_peak + unused - S.nis(residual) / 2, 0)
        singular = fail_unless(~jnp.isnan(S.log_peak), Cause.SINGULAR)
        overflow = fail_unless(jnp.isfinite(log_likelihood), Cause.OVERFLOW)
        code = first_failure(*codes, singular, overflow)
        posterior = nan_if_failed(_shifted(belief, shifts), code)
        return UpdateResult(posterior, reports, log_likelihood, code)


def _shifted(cloud: Particles, shifts: Float[Array, "count n"]) -> Particles:
    """Each member moved by a vector of the tangent space at the mean."""
    space = cloud.space
    if is_flat(space):
        return particles(jax.vmap(space.add)(cloud.points, shifts), None, space)
    mean, offsets = centred_points(cloud)
    return particles(jax.vmap(space.add, (None, 0))(mean, offsets + shifts), None, space)
