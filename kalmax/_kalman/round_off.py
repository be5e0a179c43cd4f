"""Whether a Gaussian filter has lost its digits, as it does when a wide belief meets a precise reading.

Round-off in a covariance passes through the filter as the covariance itself does (Verhaegen and
Van Dooren, 1986): `E' = F E F'` in a prediction, and `E' = (I - K H) E (I - K H)'` in an update. That
costs as much as filtering, so it is followed only for a few rows after a prediction or a reading that
cancels many digits.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._distributions.belief import lazy_cov
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless
from .._jax.loops import fold, in_any_member
from .._linalg import (
    LazyCovariance,
    diagonal,
    diagonal_matrix,
    difference,
    matmul,
    outer,
    round_off,
    safe_sqrt,
    sandwich,
    total,
)
from .forms.base import AbstractForm, Belief, LinearizedMeasurement
from .forms.potter import potter_step
from .forms.scalars import decorrelate

LOST = 0.05
"""A run fails once round-off may be this share of a deviation."""
# A reading is very precise if round-off in its prediction is this share of what would be a failure.
_PRECISE = 1e-3


class RoundOff(NamedTuple):
    """A bound on the error in a filter's covariance."""

    error: Float[Array, "n n"]  # scaled so that a failure is where it passes the covariance
    rows: Int[Array, ""]  # for how many more rows with readings it is followed
    floor: Float[Array, " n"]  # see `noise_floor`
    exact: Bool[Array, ""]  # whether a reading that was followed had no noise

    @staticmethod
    def of(belief: Belief) -> "RoundOff":
        cov = lazy_cov(belief)
        zeros = jnp.zeros((cov.size,) * 2, cov.dtype)
        return RoundOff(zeros, jnp.int32(0), zeros[0], jnp.asarray(False))

    def after(
        self,
        form: AbstractForm,
        optimal: bool,
        beliefs: tuple[Belief, Belief, Belief],
        slope: Float[Array, "n n"] | Callable[[], Float[Array, "n n"]],
        added: Float[Array, " n"],
        readings: list[LinearizedMeasurement],
        index: Int[Array, ""],
    ) -> tuple["RoundOff", Code]:
        """One row on, from its beliefs before, predicted and after, its `F`, `diag(Q)` and readings.

        A slope that is costly comes as a function, and is worked out only for the first rows and after
        precise readings.
        """
        exempt = form.has_unknowns(beliefs[1])  # The filter did not work on these covariances.
        covs, added, readings = lax.stop_gradient((tuple(map(lazy_cov, beliefs)), added, readings))
        eps, n = float(jnp.finfo(added.dtype).eps), len(added)
        unit = (2 * eps / LOST) ** 2 if form.factored else 2 * eps / LOST
        before, predicted = (cov.variances() for cov in covs[:2])
        if callable(slope):
            errors, risky = unit * predicted, index == 0
        else:
            errors = unit * (matmul(lax.stop_gradient(slope) ** 2, before) + added)
            risky = jnp.any(errors > _PRECISE * (predicted + self.floor))
        if form.factored:  # A factor drops noise that is within its round-off, row after row.
            risky |= jnp.any((added > 0) & (errors > added))
        for reading in readings:
            risky |= _is_precise(reading, errors, added)
        rows = jnp.maximum(self.rows, jnp.where(risky, n + 1, 0).astype("int32"))

        watched = self._replace(rows=rows)

        def followed() -> tuple[RoundOff, Array]:
            F = lax.stop_gradient(slope() if callable(slope) else slope)
            new, kept = _followed(form, optimal, unit, watched, covs, F, added, readings)
            new = new._replace(error=jnp.where((rows <= 1) | exempt, 0, new.error))
            return new, kept | (rows <= 0) | exempt

        new, kept = lax.cond(in_any_member(rows > 0), followed, lambda: (watched, True))
        # An error can wait in a wide belief, through any gap, for the reading that narrows it.
        heard = jnp.any(jnp.concatenate([reading.H for reading in readings]) != 0)
        return new._replace(rows=rows - heard.astype("int32")), fail_unless(kept, Cause.ROUND_OFF)


def is_coarse(
    y: Float[Array, " size_y"],
    residual: Float[Array, " m"],
    H: Float[Array, "m n"],
    mean: Float[Array, " size"],
    variances: Float[Array, " m"],
) -> Bool[Array, " m"]:
    """Which innovations, of these variances, are lost in rounding the reading and the state."""
    y, residual, H, mean = (jnp.abs(lax.stop_gradient(x)) for x in (y, residual, H, mean))
    sizes = matmul(H, mean) if len(mean) == H.shape[1] else jnp.zeros_like(variances)
    if len(y) == len(H):  # A wild reading says nothing of how large the prediction is.
        sizes = jnp.maximum(sizes, jnp.where(2 * residual < y, y, 0))
    return (float(jnp.finfo(y.dtype).eps) / (2 * LOST) * sizes) ** 2 > variances


def residue(variances: Float[Array, " n"]) -> Float[Array, " n"]:
    """The deviation that round-off can leave, where variances of this size cancel."""
    return safe_sqrt(4 * round_off(variances) * lax.stop_gradient(variances))


def noise_floor(F: Float[Array, "n n"], added: Float[Array, " n"]) -> Float[Array, " n"]:
    """What an error in each variance is judged by, once exact readings have left it zero.

    That is a share of the first process noise to reach the element, which for a lagged value
    takes some rows. An element that no noise reaches has no scale, and its floor is infinite.
    """

    def spread(reach: Array, _: None) -> tuple[Array, None]:
        return jnp.where(reach > 0, reach, matmul(F * F, reach)), None

    reach = lax.scan(spread, added, length=len(F) - 1)[0]
    return lax.stop_gradient(jnp.where(reach > 0, LOST * reach, jnp.inf))


def reads_exactly(H: Float[Array, "m n"], noises: Float[Array, " m"]) -> Bool[Array, ""]:
    return jnp.any((noises == 0) & jnp.any(H != 0, axis=1))


def _is_precise(reading: LinearizedMeasurement, errors: Array, added: Array) -> Bool[Array, ""]:
    """An exact reading leaves the process noise as the least that a variance can matter by."""
    squares, noise = reading.H**2, reading.noise.variances()
    least = jnp.where(noise > 0, noise, matmul(squares, added))
    return jnp.any(matmul(squares, errors) > _PRECISE * least)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _followed(
    form: AbstractForm,
    optimal: bool,
    unit: float,
    bound: RoundOff,
    covs: tuple[LazyCovariance, LazyCovariance, LazyCovariance],
    F: Array,
    added: Array,
    readings: list[LinearizedMeasurement],
) -> tuple[RoundOff, Bool[Array, ""]]:
    before, predicted, after = (cov.variances() for cov in covs)
    floor = noise_floor(F, added)
    reached = jnp.where(jnp.isinf(floor), 0, floor)
    error = sandwich(F, bound.error) + diagonal_matrix(unit * (matmul(F * F, before) + added))
    kept = ~jnp.any(diagonal(error) > predicted + floor)
    resolved = 10 * diagonal(error) < predicted
    parts = [decorrelate(each.independent(covs[1])) for each in readings]
    H, noises = (jnp.concatenate([part[i] for part in parts]) for i in (0, 2))

    def one_element(carry: tuple[Array, Array], item: tuple[Array, Array]) -> tuple[Any, Array]:
        (L, error), (h, r) = carry, item
        rounding, (L, (gain, s)) = diagonal_matrix(unit * total(L * L)), potter_step(L, h, r)
        lost = matmul(h, matmul(error, h)) > s
        left = difference(jnp.eye(len(h), dtype=h.dtype), outer(gain, h))
        error = sandwich(left, error)
        if form.subtracts:  # An element that is read alone, and replaced, keeps none.
            error += jnp.where(((gain != 0) & jnp.any(left != 0, axis=1))[:, None], rounding, 0)
        error += diagonal_matrix(unit * total(L * L)) if form.serial else 0
        return (L, error), lost

    # A variance that is all round-off would be a wild pivot, so a matrix is first widened by its error.
    widths = LOST**2 * (diagonal(error) + unit * reached)
    widened = LazyCovariance.of(covs[1].matrix() + diagonal_matrix(widths))
    start = (covs[1] if form.factored else widened).rooted().factor(), error
    (L, error), lost = fold(one_element, start, (H, noises), unroll=False)
    exact = bound.exact | reads_exactly(H, noises)
    floor = jnp.where(exact, floor, 0)
    if optimal:  # A wrong gain shows as a gap between the filter's variances and these.
        measured = jnp.abs(after - total(L * L)) / LOST
        kept &= ~jnp.any(resolved & (measured > after + floor))
        if not form.factored:
            error += diagonal_matrix(jnp.maximum(measured - diagonal(error), 0))
        # Beside an exact reading any variance may vanish, but a noisy one still gives its own scale.
        gaps = jnp.abs(covs[2].mapped(H).variances() - total(matmul(H, L) ** 2))
        kept &= ~(exact & jnp.any((noises > 0) & (gaps > 2 * LOST * noises)))
    kept &= ~jnp.any(lost) & ~jnp.any(resolved & (diagonal(error) > after + floor))
    return RoundOff(error, bound.rows, reached, exact), kept
