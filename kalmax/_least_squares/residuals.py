"""A model's readings along a path without process noise, as weighted residuals of its first state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._engine.row import RowModel
from .._engine.run import Run
from .._failures.causes import Cause
from .._failures.status import Code, Status, fail_unless, first_failure, status_of
from .._kalman.nominal import moved_from, seen_from
from .._linalg import all_finite, matmul, safe_sqrt
from .._model.joint import JointReading, independent_groups, untied_from_process
from .._model.sensors import Reading
from .iterate import Tails
from .problem import Weighting

Masks = dict[str, Bool[Array, "*rows m"]]
Widths = dict[str, Float[Array, ""]]
"""For each noise that adapts, how many times as far out its tails begin, in squared distance."""


class Residuals(NamedTuple):
    """One sensor's, against its own noise, or the scale of one that adapts."""

    residual: Float[Array, "*rows m"]  # NaN where missing
    variances: Float[Array, "*rows m"]
    nis: Float[Array, "*rows"]


class Weighted(NamedTuple):
    """The equations of a group of sensors that share no noise with any other."""

    A: Float[Array, "*rows m n"]  # the Jacobian in the epoch state
    b: Float[Array, "*rows m"]  # the residual
    size: Float[Array, "*rows m"]  # of the terms whose round-off limits `b`
    tails: Tails | None = None


class Path(NamedTuple):
    states: Float[Array, "*rows size"]
    transitions: Float[Array, "*rows n n"]  # from the epoch
    noisy: Bool[Array, "*rows"]  # whether process noise was left out
    sensors: dict[str, Residuals]
    groups: list[Weighted]


def follow(run: Run, epoch: Array, n: int, used: Masks, widths: Widths) -> tuple[Status, Path]:
    """The path from an epoch state, whose tangent space has `n` elements."""

    def body(
        carry: tuple[Array, Array], row: RowModel, used: Masks
    ) -> tuple[tuple[Array, Array], Code, Path]:
        row = row._replace(model=untied_from_process(row.model))
        x, F, Q, code = moved_from(row.model.dynamics, carry[0], row.step, row.space, row.moved)
        Phi = matmul(F, carry[1])
        readings = row.readings(x)
        sensors = {}
        groups = []
        for names in independent_groups(row.model):
            joint = row.joint({name: readings[name] for name in names}, x)
            keep = joint.mask & jnp.concatenate([used[name] for name in names])
            weighted, residuals, own = _equations(joint, x, Phi, keep, widths)
            sensors |= residuals
            groups.append(weighted)
            code = first_failure(code, own)
        return (x, Phi), code, Path(x, Phi, jnp.any(Q != 0), sensors, groups)

    start = epoch, jnp.eye(n, dtype=run.dtype)
    return run.sweep(body, start, status_of(0), used, name="batch residuals")[1:]


def _equations(
    joint: JointReading, x: Array, Phi: Array, keep: Bool[Array, " m"], widths: Widths
) -> tuple[Weighted, dict[str, Residuals], Code]:
    """Readings against the state `x`, to which the transition matrix `Phi` leads from the epoch."""
    value, H, noise = seen_from(joint.function, x)
    noise += joint.scales()
    residual = joint.residual(value)
    weigh, code = Weighting.against(noise.masked(keep), keep)
    size = matmul(jnp.abs(H), jnp.abs(x)) if H.shape[1] == len(x) else jnp.abs(H).sum(axis=1)
    size += jnp.abs(value) if len(value) == len(H) else 1
    weighted = Weighted(matmul(weigh(H), Phi), weigh(residual), weigh(size))
    sensors = {}
    for name, reading, span in joint.spans():
        own = noise.rows(span)
        whiten, _ = Weighting.against(own.masked(reading.mask), reading.mask)
        nis = jnp.sum(whiten(residual[span]) ** 2)
        shown = jnp.where(reading.mask, residual[span], jnp.nan)
        sensors[name] = Residuals(shown, own.variances(), nis)
        if reading.adapts:  # Such a noise is tied to no other, so it is alone in its group.
            weighted = _reweighted(weighted, reading, residual, keep, widths[name])
    finite = fail_unless(all_finite(residual), Cause.SENSOR)
    return weighted, sensors, first_failure(joint.code, code, finite)


def _reweighted(
    at_scale: Weighted, reading: Reading, residual: Array, keep: Bool[Array, " m"], width: Array
) -> Weighted:
    """Equations whose squares have the slope of the law's own cost, `-2 log p` above its least."""
    A, b, size, _ = at_scale
    law = reading.law
    count = jnp.sum(keep, dtype=b.dtype)
    multiple, slope = jax.value_and_grad(lambda d: law.multiple(d / width, count))(matmul(b, b))
    root = jnp.sqrt(multiple)
    A = A / root
    b = b / root

    residual = jnp.where(keep, residual, 0) / jnp.sqrt(width)
    peak = 2 * width * law.log_density(jnp.zeros_like(residual), keep, reading.function.target)
    cost = peak - 2 * width * law.log_density(residual, keep, reading.function.target)
    # A weight falls as its residual grows, which flattens the cost along that residual.
    bend = safe_sqrt(2 * slope) * matmul(b, A)
    return Weighted(A, b, size / root, Tails(cost - matmul(b, b), jnp.abs(peak) + cost, bend))
