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

from .._base.causes import Cause
from .._base.status import Code, fail_unless
from .._distributions.belief import lazy_cov
from .._jax.loops import fold, in_any_member
from .._linalg import (
    LazyCovariance,
    diagonal,
    diagonal_matrix,
    difference,
    matmul,
    outer,
    sandwich,
    total,
)
from .forms.base import AbstractForm, LinearizedMeasurement
from .forms.potter import potter_step
from .forms.scalars import decorrelate
from .settings import KalmanSettings

LOST = 0.05
"""A run fails once round-off may be this share of a deviation."""
# A reading is very precise if round-off in its prediction is this share of what would be a failure.
_PRECISE = 1e-3


class RoundOff(NamedTuple):
    """A bound on the error in a filter's covariance."""

    error: Float[Array, "n n"]  # scaled so that a failure is where it passes the covariance
    rows: Int[Array, ""]  # for how many more it is followed

    @staticmethod
    def of(belief: Any) -> "RoundOff":
        cov = lazy_cov(belief)
        return RoundOff(jnp.zeros((cov.size,) * 2, cov.dtype), jnp.int32(0))

    def after(
        self,
        kalman: KalmanSettings,
        beliefs: tuple[Any, Any, Any],
        slope: Float[Array, "n n"] | Callable[[], Float[Array, "n n"]],
        added: Float[Array, " n"],
        readings: list[LinearizedMeasurement],
        index: Int[Array, ""],
    ) -> tuple["RoundOff", Code]:
        """One row on, from its beliefs before, predicted and after, its `F`, `diag(Q)` and readings.

        A slope that is costly comes as a function, and is worked out only for the first rows and after
        precise readings.
        """
        form, optimal = kalman.form, kalman.optimal
        exempt = form.has_unknowns(beliefs[1])  # The filter did not work on these covariances.
        covs, added, readings = lax.stop_gradient((tuple(map(lazy_cov, beliefs)), added, readings))
        eps, n = float(jnp.finfo(added.dtype).eps), len(added)
        unit = (eps / LOST) ** 2 if form.factored else eps / LOST
        before, predicted = (cov.variances() for cov in covs[:2])
        if callable(slope):
            errors, risky = unit * predicted, index == 0
        else:
            errors = unit * (matmul(lax.stop_gradient(slope) ** 2, before) + added)
            risky = jnp.any(errors > _PRECISE * predicted)
        if form.factored:  # A factor drops noise that is within its round-off, row after row.
            risky |= jnp.any((added > 0) & (errors > added))
        for reading in readings:
            risky |= _is_precise(reading, errors, added)
        rows = jnp.maximum(self.rows, jnp.where(risky, n + 1, 0).astype("int32"))

        def followed() -> tuple[Array, Array]:
            F = lax.stop_gradient(slope() if callable(slope) else slope)
            error, kept = _followed(form, optimal, unit, self.error, covs, F, added, readings)
            return jnp.where((rows <= 1) | exempt, 0, error), kept | (rows <= 0) | exempt

        error, kept = lax.cond(in_any_member(rows > 0), followed, lambda: (self.error, True))
        return RoundOff(error, rows - 1), fail_unless(kept, Cause.ROUND_OFF)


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


def negligible(
    H: Float[Array, "m n"], noises: Float[Array, " m"], added: Float[Array, " n"]
) -> Float[Array, " n"]:
    """What an error in each variance is judged by, if an exact reading may have left it zero.

    That is the process noise. A variance that has none may truly vanish, however it is rounded.
    """
    exact = jnp.any((noises == 0) & jnp.any(H != 0, axis=1))
    return lax.stop_gradient(jnp.where(exact, jnp.where(added > 0, added, jnp.inf), 0))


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
    error: Array,
    covs: tuple[LazyCovariance, LazyCovariance, LazyCovariance],
    F: Array,
    added: Array,
    readings: list[LinearizedMeasurement],
) -> tuple[Array, Bool[Array, ""]]:
    before, predicted, after = (cov.variances() for cov in covs)
    error = sandwich(F, error) + diagonal_matrix(unit * (matmul(F * F, before) + added))
    # A variance that no noise holds up may truly vanish, and is then right however it is rounded.
    kept = ~jnp.any((added > 0) & (diagonal(error) > predicted))
    resolved = 10 * diagonal(error) < predicted
    parts = [decorrelate(each.independent(covs[1])) for each in readings]
    H, noises = (jnp.concatenate([part[i] for part in parts]) for i in (0, 2))

    def take_in(carry: tuple[Array, Array], item: tuple[Array, Array]) -> tuple[Any, Array]:
        (L, error), (h, r) = carry, item
        rounding, (L, (gain, s)) = diagonal_matrix(unit * total(L * L)), potter_step(L, h, r)
        lost = matmul(h, matmul(error, h)) > s
        error = sandwich(difference(jnp.eye(len(h), dtype=h.dtype), outer(gain, h)), error)
        error += jnp.where(gain[:, None] != 0, rounding, 0) if form.subtracts else 0
        error += diagonal_matrix(unit * total(L * L)) if form.serial else 0
        return (L, error), lost

    start = covs[1].rooted().lower(), error
    (L, error), lost = fold(take_in, start, (H, noises), unroll=False)
    errors, floor = diagonal(error), negligible(H, noises, added)
    if optimal:  # A wrong gain shows as a gap between the filter's variances and these.
        errors = jnp.maximum(errors, jnp.abs(after - total(L * L)) / LOST)
        # Beside an exact reading any variance may vanish, but a noisy one still gives its own scale.
        gaps = jnp.abs(covs[2].mapped(H).variances() - total(matmul(H, L) ** 2))
        kept &= ~(jnp.any(floor > 0) & jnp.any((noises > 0) & (gaps > 2 * LOST * noises)))
    kept &= ~jnp.any(lost) & ~jnp.any(resolved & (errors > after + floor))
    return error, kept
