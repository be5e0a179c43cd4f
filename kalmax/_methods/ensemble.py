"""The ensemble Kalman filter."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._linalg import Spread
from .._model.arrays import as_floats, check_count, check_size, is_traced
from .._model.causes import Cause
from .._model.markers import is_marker, resolve
from .._model.model import Model
from .._model.particles import Particles, particles
from .._model.status import Code, first_of, poisoned, unless
from .base import Outcome, Row
from .cloud import (
    PERTURBING,
    SEEING,
    AbstractCloudMethod,
    Innovations,
    assessed,
    drawn,
    key_for,
    moved,
    noises,
)

_MAX_MEMBERS = 1_000_000


class EnKF(AbstractCloudMethod):
    """The stochastic ensemble Kalman filter, which perturbs the reading for each member.

    Its beliefs are `Particles`. With a diagonal prior and noise, and fewer members than states, it
    forms no `n`-by-`n` matrix until a `cov` is read. It takes `key=` from the verb.

    Args:
        members: The size of the ensemble, from 2 to a million, with up to a billion numbers in all
            their states. If a row's readings have more elements than there are members, their
            noise must be additive and not singular.
        inflation: A positive factor on each member's offset from the mean, after each transition.
            It may be a `learn.positive` marker.
    """

    members: int = eqx.field(static=True)
    inflation: Any

    def __init__(self, members: int, *, inflation: Any = None) -> None:
        self.members = check_count(members, "members", least=2, most=_MAX_MEMBERS)
        if inflation is not None:
            inflation = inflation if is_marker(inflation) else as_floats(inflation, "inflation")
            factor = resolve(inflation)
            if factor.ndim or not (is_traced(factor) or 0 < np.asarray(factor) < np.inf):
                raise ValueError(f"inflation must be one positive number; got {factor}.")
        self.inflation = inflation

    def _start(self, model: Model, belief: Any, key: PRNGKeyArray | None) -> tuple[Particles, Code]:
        is_ensemble = isinstance(belief, Particles) and belief._logs is None
        if is_ensemble and len(belief.points) == self.members:
            return belief, 0
        check_size(members=self.members, states=belief.mean.size)
        points, _, code = drawn(key, belief, model._space, self.members)
        return particles(points, None, model._space), code

    def _predict(self, model: Model, belief: Particles, row: Row) -> tuple[Particles, Code]:
        points, _, code = moved(model, belief.points, row)
        cloud = particles(points, None, belief.space)
        if self.inflation is None:
            return cloud, code
        factor = self.inflation.astype(points.dtype)
        code = first_of(code, unless((factor > 0) & jnp.isfinite(factor), Cause.PREDICTION))
        return _shifted(cloud, (factor - 1) * cloud._centred()[1]), code

    def _update(self, model: Model, belief: Particles, ys: dict[str, Array], row: Row) -> Outcome:
        readings = model._readings(ys, row.step, belief.points[0], row.gaps)
        reports, images, errors, codes = {}, [], [], []
        for index, (name, reading) in enumerate(readings.items()):
            image, reports[name], code = assessed(reading, belief, key_for(row, SEEING, index))
            error, channel = image.offsets, reading.channel
            if channel.inner is None:
                draws = noises(key_for(row, PERTURBING, index), channel.noise, self.members)
                error = error + draws - jnp.mean(draws, axis=0, keepdims=True)
            images.append(image)
            errors.append(error)
            codes.append(code)
        used = jnp.concatenate([report.used for report in reports.values()])
        residual = jnp.where(used, jnp.concatenate([r.innovation for r in reports.values()]), 0)
        own = residual[None, :] - jnp.where(used[None, :], jnp.concatenate(errors, axis=1), 0)
        offsets = jnp.concatenate([image.offsets for image in images], axis=1)
        noise = Spread.stack([image.noise for image in images])
        S = Innovations.of(offsets, belief._cov_weights(), noise, used)
        shifts = S.shifts(own, belief._centred()[1] / math.sqrt(self.members - 1))
        unused = jnp.sum(~used, dtype=residual.dtype) * math.log(2 * math.pi) / 2
        log_likelihood = jnp.where(used.any(), S.log_peak + unused - S.nis(residual) / 2, 0)
        code = first_of(
            *codes,
            unless(~jnp.isnan(S.log_peak), Cause.SINGULAR),
            unless(jnp.isfinite(log_likelihood), Cause.OVERFLOW),
        )
        return Outcome(poisoned(_shifted(belief, shifts), code), reports, log_likelihood, code)


def _shifted(cloud: Particles, shifts: Float[Array, "count n"]) -> Particles:
    """Each member moved by a vector of the tangent space at the mean."""
    space = cloud.space
    if space._is_flat():
        return particles(jax.vmap(space.add)(cloud.points, shifts), None, space)
    mean, offsets = cloud._centred()
    return particles(jax.vmap(space.add, (None, 0))(mean, offsets + shifts), None, space)
