"""The marker that keeps numbers within limits."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._checks.arrays import Numbers, as_numbers
from .._jax.host import namespace, on_device, on_host
from .._jax.trees import is_traced
from .markers import AbstractMarker, Joined, checked_start, free, safe_exp


class AbstractBounded(AbstractMarker):
    """Near a limit, `raw` goes as the logarithm of the distance from it."""

    maker = "learn.bounded"

    def nearest(self, target: Array) -> AbstractMarker:
        raise ValueError("em cannot keep a value within limits. Use kalmax.fit.")


class _HalfLine(AbstractBounded):
    limit: Float[Array, "*shape"]
    side: Float[Array, "*shape"]  # 1 above the limit, and -1 below

    @property
    def value(self) -> Array:
        return on_device(_fixed(self.limit) + _fixed(self.side) * safe_exp(self.raw))


class Interval(AbstractBounded):
    """`raw` is the logit of the way from `lower` to `upper`."""

    lower: Float[Array, "*shape"]
    upper: Float[Array, "*shape"]

    @property
    def value(self) -> Array:
        raw = on_host(self.raw)
        xp = namespace(self)
        lower = _fixed(self.lower)
        upper = _fixed(self.upper)
        # Counted from the nearer limit, the value keeps its digits and cannot round past either.
        odds = safe_exp(xp.where(raw > 0, -raw, raw))
        gap = (upper - lower) * (odds / (1 + odds))
        return on_device(xp.where(raw > 0, upper - gap, lower + gap))


def _fixed(x: Array) -> Array:
    return jax.lax.stop_gradient(x) if is_traced(x) else on_host(x)


def bounded(start: Numbers, lower: Numbers, upper: Numbers) -> Any:
    """Learn numbers within limits, such as a variance with a floor, or a fraction.

    Args:
        start: Numbers of any shape, strictly between their limits.
        lower: The least value, for all or for each. It may be `-inf`, unless it is traced.
        upper: The greatest value, likewise. It may be `inf`.

    Returns:
        A marker, which stands wherever its value may. `fit` names a value that ends on a limit.

    Examples:
        These readings would have a noise of 0.01, but the sensor is known to be no better than 0.25:

        >>> import kalmax as kx
        >>> sensor = kx.LinearSensor(1, kx.learn.bounded(1.0, 0.25, float("inf")))
        >>> model = kx.Model(kx.Gaussian(0, 0), kx.LinearDynamics(1, 0), sensor)
        >>> fit = kx.fit(model, [0.1, -0.1, 0.1, -0.1])
        >>> print(f"{fit.params.sensor.noise:.2f}", fit.at_bound)
        0.25 ['sensor.noise']
    """
    x = on_host(checked_start(start, "learn.bounded"))
    lower = _as_limit(lower, "lower", x)
    upper = _as_limit(upper, "upper", x)
    if not is_traced((lower, upper)) and not np.all(lower < upper):
        raise ValueError(f"learn.bounded needs lower below upper; got {lower} and {upper}.")
    if not is_traced((x, lower, upper)) and not np.all((lower < x) & (x < upper)):
        raise ValueError(
            "learn.bounded needs a start strictly between its limits, since gradients cannot leave "
            f"one; got {x}, with limits {lower} and {upper}."
        )
    counts = _is_finite(lower).astype(int) + _is_finite(upper)
    kinds = np.unique(counts)
    if len(kinds) < 2:
        return _marker(x, lower, upper, counts.max(initial=0))
    # Elements with no limit, one and two are each searched in their own way.
    parts = [_marker(x[counts == n], lower[counts == n], upper[counts == n], n) for n in kinds]
    places = np.argsort(np.argsort(counts, axis=None, kind="stable")).reshape(x.shape)
    return Joined.of(_interleaved, on_device(places.astype(np.int32)), *parts)


def _as_limit(given: Numbers, name: str, x: Array) -> Float[Array, "*shape"]:
    limit = on_host(as_numbers(given, f"The {name} limit of learn.bounded"))
    try:
        return namespace(limit).broadcast_to(limit.astype(x.dtype), x.shape)
    except ValueError:
        raise ValueError(
            f"The {name} limit of learn.bounded must be one number, or fit the start's shape "
            f"{x.shape}; got shape {limit.shape}."
        ) from None


def _is_finite(limit: Array) -> np.ndarray:
    return np.ones(limit.shape, bool) if is_traced(limit) else np.isfinite(limit)


def _marker(x: Array, lower: Array, upper: Array, limits: int) -> AbstractMarker:
    xp = namespace(x, lower, upper)
    if limits == 0:
        return free(x)
    if limits == 2:
        return Interval(*on_device((xp.log(x - lower) - xp.log(upper - x), lower, upper)))
    limit = xp.where(_is_finite(lower), lower, upper)
    side = xp.where(_is_finite(lower), 1, -1).astype(x.dtype)
    return _HalfLine(*on_device((xp.log(side * (x - limit)), limit, side)))


def _interleaved(places: Int[Array, "*shape"], *parts: Array) -> Float[Array, "*shape"]:
    xp = namespace(places, parts)
    return on_device(xp.concatenate(on_host(parts))[on_host(places)])
