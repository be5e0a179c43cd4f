"""The marker that keeps an autoregression stationary, or a moving average invertible."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._checks.arrays import Numbers
from .._jax.host import namespace, on_device, on_host
from .._jax.trees import is_traced
from .markers import AbstractMarker, checked_start


class _Stationary(AbstractMarker):
    """The partial autocorrelations are `raw / sqrt(1 + raw**2)`."""

    maker = "learn.stationary"

    @property
    def value(self) -> Array:
        return on_device(_coefficients(on_host(self.raw)))

    def logarithms(self) -> np.ndarray:
        return np.zeros(self.raw.shape, bool)


class _Invertible(_Stationary):
    """A moving average is invertible if the negatives of its coefficients are stationary."""

    @property
    def value(self) -> Array:
        return on_device(_coefficients(on_host(self.raw), sign=-1))


def _coefficients(raw: Float[Array, "*p"], sign: int = 1) -> Float[Array, "*p"]:
    """The Durbin-Levinson recursion, along the last axis."""
    xp = namespace(raw)
    bound = float(np.finfo(raw.dtype).eps) ** -0.5 / 4  # Past this a correlation rounds to 1.
    x = xp.clip(xp.atleast_1d(raw), -bound, bound)
    partials = x / xp.sqrt(1 + x * x)
    ar = partials[..., :1]
    for lag in range(1, x.shape[-1]):
        partial = partials[..., lag : lag + 1]
        ar = xp.concatenate([ar - partial * ar[..., ::-1], partial], axis=-1)
    return (sign * ar).reshape(raw.shape)


def _partial_autocorrelations(ar: Float[Array, " p"]) -> Float[Array, " p"]:
    """The recursion run backward. They lie within (-1, 1) just if `ar` is stationary."""
    partials = []
    while len(ar):
        ar, partial = ar[:-1], ar[-1]
        ar = (ar + partial * ar[::-1]) / (1 - partial * partial)
        partials.append(partial)
    return namespace(partials).stack(partials[::-1])


def stationary(coefficients: Numbers, *, moving_average: bool = False) -> Any:
    """Learn the coefficients of an autoregression, which stay stationary.

    The signs are those of statsmodels: `x[k] = a[0] x[k-1] + a[1] x[k-2] + ... + w[k]`.

    Args:
        coefficients: A stationary start, lag 1 first. Zeros will do.
        moving_average: Whether they are instead the `b` of `x[k] = w[k] + b[0] w[k-1] + ...`, and
            are to stay invertible. From two lags on, that is another region.

    Returns:
        A marker, which stands wherever its value may.

    Examples:
        >>> import kalmax as kx
        >>> print(kx.learn.resolve(kx.learn.stationary([1.5, -0.75])).round(2))
        [ 1.5  -0.75]

    References:
        Monahan (1984), "A note on enforcing stationarity in autoregressive-moving average models",
        Biometrika 71(2).
    """
    start = on_host(checked_start(coefficients, "learn.stationary"))
    if start.ndim > 1:
        raise ValueError(
            f"learn.stationary takes one coefficient for each lag; got shape {start.shape}."
        )
    if not start.size:
        return on_device(start)
    ar = (-start if moving_average else start).reshape(-1)
    with np.errstate(all="ignore"):
        partials = _partial_autocorrelations(ar)
    if not is_traced(partials) and not np.all(np.abs(partials) < 1):
        raise ValueError(_refusal(np.asarray(ar), moving_average))
    raw = partials / namespace(partials).sqrt(1 - partials * partials)
    return (_Invertible if moving_average else _Stationary)(on_device(raw.reshape(start.shape)))


def _refusal(ar: np.ndarray, moving_average: bool) -> str:
    modulus = 1 / np.abs(np.roots([1, *-ar])).max()
    wanted, polynomial, advice = (
        ("an invertible", "1 + b[0] z + b[1] z^2 + ...", "")
        if moving_average
        else (
            "a stationary",
            "1 - a[0] z - a[1] z^2 - ...",
            " For a unit root, difference the series. For the coefficients of a moving average, "
            "pass moving_average=True.",
        )
    )
    return (
        f"learn.stationary needs {wanted} start: every root of {polynomial} must lie outside the "
        f"unit circle, but one has modulus {modulus:.4g}. Start nearer to zero.{advice}"
    )


def is_stationary(node: Any) -> bool:
    return isinstance(node, _Stationary)


def for_polynomial(coefficients: Any, moving_average: bool) -> Any:
    """A `learn.stationary` marker at the same value, held to the region that suits its use.

    Anything else is left as it is.
    """
    suited = _Invertible if moving_average else _Stationary
    if not is_stationary(coefficients) or type(coefficients) is suited:
        return coefficients
    return stationary(coefficients.value, moving_average=moving_average)
