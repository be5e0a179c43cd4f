"""Linear least squares, in one batch and row by row."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._checks.arrays import Numbers, as_numbers, check_covariances, check_type, float_dtype
from .._distributions.belief import AbstractBelief
from .._distributions.gaussian import Gaussian, gaussian
from .._distributions.information import Information
from .._engine.compiled import compiled
from .._engine.results import AbstractTrack
from .._engine.timeline import check_length, check_readings
from .._failures.causes import Cause
from .._failures.status import (
    Status,
    fail_unless,
    first_failure,
    nan_if_failed,
    status_of,
    with_failure,
)
from .._jax.trees import is_traced, take
from .._linalg import all_finite, invert_lower, matmul, triangularise
from .._markers.markers import is_marker, resolve
from .._model.values import PerRow, as_noise, without_infinite
from .problem import QR, Unknowns, Weighting, masked_noise, scaled_by_residuals
from .residual_degrees import ResidualDegrees
from .results import AbstractSolved, LeastSquares, has_full_rank, reported


def least_squares(
    H: Numbers,
    y: Numbers,
    noise: Numbers | None = None,
    *,
    weights: Numbers | None = None,
    prior: AbstractBelief | None = None,
    throw: bool = True,
) -> LeastSquares:
    """Estimate `x` from `y = H x + noise`, by orthogonal factorisation.

    With `noise` alone this is the minimum-variance estimate. With `weights` too, they decide the
    estimate, and its covariance is the sandwich form. Without `noise`, the covariance is scaled by the
    residuals; but with a `prior`, the weights, which default to 1, are taken as inverse variances.

    Args:
        H: Shape `(m, n)`.
        y: Shape `(m,)`, with NaN for missing readings.
        noise: Their covariance: a matrix, its diagonal or one variance.
        weights: A matrix, its diagonal or one weight.
        prior: What is known of `x`: a `Gaussian`, which may be singular, or an `Information`, which
            may be partial. A filter's belief may have both exact and flat parts.
        throw: Whether a failure, such as too low a rank, raises. If not, the estimate is NaN.

    Returns:
        The estimate, its covariance and the residuals.

    Examples:
        A line through three points:

        >>> import kalmax as kx
        >>> line = kx.least_squares([[1, 0], [1, 1], [1, 2]], [1, 3, 5], noise=0.1)
        >>> [round(x, 3) for x in line.mean.tolist()]
        [1.0, 2.0]

    References:
        Björck (1996), Numerical Methods for Least Squares Problems, SIAM.
    """
    H, y = _as_system(H, y, (1,))
    check_prior(prior)
    noise, weights = as_weighting(noise, "noise", y), as_weighting(weights, "weights", y)
    return reported(_solve(H, y, noise, weights, prior), throw)


def _as_system(H: Any, y: Any, ndims: tuple[int, ...]) -> tuple[Array, Array]:
    H, y = as_numbers(resolve(H), "H"), as_observations(y, ndims)
    if H.shape[:-1] != y.shape or not H.size:
        raise ValueError(
            f"H must have shape {(*y.shape, 'n')}, with a row for each reading; got {H.shape}."
        )
    if not is_traced((H, y)) and (bad := ~np.isfinite(H).all(axis=-1) & ~np.isnan(y)).any():
        row = np.argwhere(bad)[0][0]
        raise ValueError(f"H must be finite where y is present, but is not at row {row}.")
    dtype = float_dtype(H, y)
    return H.astype(dtype), y.astype(dtype)


@compiled
def _solve(
    H: Array, y: Array, noise: Any, weights: Any, prior: AbstractBelief | None
) -> LeastSquares:
    weigh, code = Weighting.of(noise, weights, y)
    (m, n), present, dtype = H.shape, weigh.present, y.dtype
    H, y = jnp.where(present[:, None], H, 0), jnp.where(present, y, jnp.nan)
    unknowns, prior_code = Unknowns.of(prior, n, dtype)
    A, b = unknowns.stack(jnp.zeros(n, dtype), weigh(H), weigh(y - matmul(H, unknowns.origin)))
    qr = QR.of(A)
    z = qr.solve(b)
    z += qr.solve(b - matmul(A, z))  # One step of iterative refinement.
    mean, cost = unknowns.origin + unknowns.shift(z), jnp.sum((b - matmul(A, z)) ** 2)
    factor, count = invert_lower(qr.L).T, weigh.degrees()
    cov = unknowns.cov(factor)
    if noise is not None and weights is not None:
        lazy, noise_code = masked_noise(noise, present, dtype)
        gain, code = unknowns.shift(matmul(factor, qr.Q)), first_failure(code, noise_code)
        through = weigh._replace(root=weigh.root.T)(gain[:, :m].T).T
        cov = lazy.mapped(through).matrix() + matmul(gain[:, m:], gain[:, m:].T)
    elif noise is None and prior is None:
        cov = scaled_by_residuals(cov, cost, count - n)
    finite = fail_unless(all_finite(A, b), Cause.NOT_FINITE)
    rank = fail_unless(has_full_rank(qr.L, count), Cause.RANK)
    code = first_failure(prior_code, code, finite, rank)
    estimate = nan_if_failed((mean, cov, y - matmul(H, mean), cost), code)
    return LeastSquares(status_of(code), unknowns.in_state(qr.L), count, *estimate)


class RecursiveLeastSquares(AbstractTrack, AbstractSolved):
    """The estimate after each row. Until the rows determine it, its mean is NaN and its variance infinite.

    Attributes:
        beliefs: The stack of all rows' estimates.
        final: The last one.
    """

    final: Gaussian


def recursive_least_squares(
    H: Numbers,
    y: Numbers,
    noise: Numbers | PerRow | None = None,
    *,
    prior: AbstractBelief | None = None,
    forgetting: Numbers = 1.0,
    throw: bool = True,
) -> RecursiveLeastSquares:
    """`least_squares` on the rows so far, at every row, by updating a triangular factor.

    Args:
        H: Shape `(T, n)`, or `(T, m, n)` for `m` readings a row.
        y: Shape `(T,)` or `(T, m)`, with NaN for missing readings.
        noise: The covariance of a row's readings, or a `PerRow` of them.
        prior: As in `least_squares`.
        forgetting: The factor, up to 1, by which the weight of the past shrinks at each row.
            Without `noise` or a `prior`, the noise is then estimated from the weighted residuals,
            over the degrees of freedom that leave it unbiased.
        throw: As in `least_squares`.

    Returns:
        The estimate after each row.

    Examples:
        A running mean:

        >>> import kalmax as kx
        >>> running = kx.recursive_least_squares([[1], [1], [1]], [2, 4, 9], noise=1.0)
        >>> [round(x, 3) for x in running.mean[:, 0].tolist()]
        [2.0, 3.0, 5.0]

    References:
        Bierman (1977), Factorization Methods for Discrete Sequential Estimation, Academic Press.
    """
    H, y = _as_system(H, y, (1, 2))
    check_prior(prior)
    y, forgetting = y.reshape(len(y), -1), as_numbers(resolve(forgetting), "forgetting")
    if forgetting.ndim or not (is_traced(forgetting) or 0 < forgetting <= 1):
        raise ValueError(f"forgetting must be one number above 0 and at most 1; got {forgetting}.")
    given = resolve(as_noise(1.0 if noise is None else noise, "noise", infinite=True))
    if isinstance(given, PerRow):
        check_length(given.values, len(y), "The PerRow of noise")
    elif not eqx.is_array(given):
        raise TypeError(f"noise must be a covariance or a PerRow; got {type(given).__name__}.")
    elif given.shape not in ((), y.shape[1:], y.shape[1:] * 2):
        raise ValueError(
            f"noise must be the covariance of one row's {y.shape[1]} readings; got shape {given.shape}. "
            "For one at each row, wrap it in kalmax.PerRow."
        )
    scaled = noise is None and prior is None
    fades = scaled and (is_traced(forgetting) or float(forgetting) < 1)
    result = _recurse(H.reshape(*y.shape, -1), y, given, prior, forgetting, scaled, fades)
    return reported(result, throw)


@compiled
def _recurse(
    H: Float[Array, "T m n"],
    y: Array,
    noise: Any,
    prior: AbstractBelief | None,
    forgetting: Any,
    scaled: bool,
    fades: bool,
) -> RecursiveLeastSquares:
    """The square-root information form: `joint` is a triangular factor of `[A b]' [A b]` so far.

    If `scaled`, the residuals give the noise. If `fades` too, their degrees of freedom are no mere count.
    """
    n, dtype, forgetting = H.shape[-1], y.dtype, forgetting.astype(y.dtype)
    unknowns, code = Unknowns.of(prior, n, dtype)

    def body(
        carry: tuple[Array, Array, ResidualDegrees | None, Status], row: Any
    ) -> tuple[Any, Gaussian]:
        (joint, count, fading, status), (k, H, y, own_noise) = carry, row
        weigh, code = Weighting.of(noise if own_noise is None else own_noise, None, y)
        H = jnp.where(weigh.present[:, None], H, 0)
        A, b = unknowns.stack(jnp.zeros(n, dtype), weigh(H), weigh(y - matmul(H, unknowns.origin)))
        kept = jnp.where(k > 0, forgetting, 1)
        new = jnp.concatenate([A[: len(y)].T, b[None, : len(y)]])
        if fading is not None:
            fading = fading.after(A, weigh.present, joint[:n, :n], kept)
        # No reading renews an idle unknown, so it would fade until it looked undetermined.
        past = jnp.where(jnp.append(unknowns.idle, False)[:, None], joint, jnp.sqrt(kept) * joint)
        joint = triangularise(jnp.concatenate([past, new], axis=1))
        count, W = kept * count + weigh.degrees(), invert_lower(joint[:n, :n])
        cov = unknowns.cov(W.T)
        if scaled:
            degrees = count - n if fading is None else fading.degrees(count, W)
            cov = scaled_by_residuals(cov, joint[n, n] ** 2, degrees)
        known = has_full_rank(joint[:n, :n], count)
        mean = jnp.where(known, unknowns.origin + unknowns.shift(matmul(joint[n, :n], W)), jnp.nan)
        code = first_failure(code, fail_unless(all_finite(new), Cause.NOT_FINITE))
        status = with_failure(status, code, k)
        return (joint, count, fading, status), gaussian(mean, jnp.where(known, cov, jnp.inf))

    start = jnp.concatenate([unknowns.rows.T, unknowns.target[None]])
    start = jnp.pad(start, ((0, 0), (0, n + 1 - len(unknowns.target))))
    valid = fail_unless((forgetting > 0) & (forgetting <= 1), Cause.NOT_FINITE)
    fading = ResidualDegrees.none(n, dtype) if fades else None
    carry = start, jnp.zeros((), dtype), fading, status_of(first_failure(code, valid))
    rows = jnp.arange(len(y)), H, y, noise.values if isinstance(noise, PerRow) else None
    (joint, count, _, status), beliefs = lax.scan(body, carry, rows)
    status = with_failure(status, fail_unless(has_full_rank(joint[:n, :n], count), Cause.RANK))
    final = nan_if_failed(take(beliefs, -1), status.code)
    return RecursiveLeastSquares(status, unknowns.in_state(joint[:n, :n]), count, beliefs, final)


def as_observations(y: Any, ndims: tuple[int, ...] = (1,)) -> Array:
    y = as_numbers(y, "y")
    if y.ndim not in ndims or not y.size:
        raise ValueError(f"y must have one reading for each row; got shape {y.shape}.")
    check_readings(y.reshape(len(y), -1), None, "y", True)
    return y


def check_prior(prior: object) -> None:
    check_type(prior, Gaussian | Information | None, "prior", "a Gaussian, an Information or None")


def as_weighting(value: Any, name: str, y: Any) -> Any:
    """A scalar, a diagonal or a matrix for the vector `y`. A diagonal may be NaN where `y` is."""
    if value is None:
        return None
    given = value if is_marker(value) else as_numbers(value, name)
    plain, m = resolve(given), len(y)
    if plain.shape not in ((), (m,), (m, m)):
        raise ValueError(
            f"{name} must be a scalar, or have shape ({m},) or ({m}, {m}); got {plain.shape}."
        )
    if not is_traced((plain, y)):
        read = np.where(np.isnan(y), 1, plain) if plain.ndim == 1 else np.asarray(plain)
        read = without_infinite(read, read.ndim == 2) if name == "noise" else read
        check_covariances(read.astype(np.result_type(read, np.float32)), name)
    return given
