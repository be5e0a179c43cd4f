"""Unit quaternions `(w, x, y, z)`: their space, and the algebra behind it.

Derivatives of every order are finite at no rotation.
"""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._checks.arrays import AnyArray, check_count, check_type
from .._linalg import matmul
from .spaces import QUARTER_TURN, AbstractSpace

# How far from 1 a quaternion's length may be: enough for values typed with three digits.
_UNIT_SLACK = 1e-2
# Below this squared size, the series that follow are exact to float64.
_SERIES = 1e-6


class Quaternion(AbstractSpace):
    """A vector whose four elements from `start` are a unit quaternion `(w, x, y, z)`.

    The product is Hamilton's, and the quaternion turns body axes into world axes. Its three tangent
    elements are a rotation vector in body axes, `q * exp(delta)`, so the covariance is one smaller
    than the mean.

    Args:
        start: The index of `w`.
        reset: Whether the covariance follows each correction of the mean into the new body axes. That
            is of second order in the correction, and matters from some ten degrees up.

    Examples:
        >>> import jax.numpy as jnp
        >>> import kalmax as kx
        >>> level, yaw = jnp.array([1.0, 0, 0, 0]), jnp.array([0, 0, jnp.pi / 2])
        >>> print(kx.Quaternion().add(level, yaw).round(2))
        [0.71 0.   0.   0.71]

    References:
        Markley (2003). Attitude error representations for Kalman filtering. Journal of Guidance,
        Control, and Dynamics 26(2).

        Gill, Mueller and D'Andrea (2020). Full-order solution to the attitude reset problem for Kalman
        filtering of attitudes. Journal of Guidance, Control, and Dynamics 43(7).
    """

    start: int = eqx.field(static=True)
    reset: bool = eqx.field(static=True)

    def __init__(self, start: int = 0, reset: bool = False) -> None:
        self.start = check_count(start, "The start of Quaternion", least=0)
        check_type(reset, bool | np.bool_, "reset", "True or False")
        self.reset = bool(reset)

    def _repr_items(self) -> dict[str, Any]:
        return {"start": self.start} | ({"reset": True} if self.reset else {})

    def add(self, x: Array, delta: Array) -> Array:
        i = self.start
        q = multiply(x[i : i + 4], exp(delta[i : i + 3]))
        parts = [x[:i] + delta[:i], q / jnp.sqrt(jnp.sum(q * q)), x[i + 4 :] + delta[i + 3 :]]
        return jnp.concatenate(parts)

    def subtract(self, x: Array, y: Array) -> Array:
        i = self.start
        turn = log(multiply(conjugate(y[i : i + 4]), x[i : i + 4]))
        return jnp.concatenate([x[:i] - y[:i], turn, x[i + 4 :] - y[i + 4 :]])

    def _check_point_size(self, size: int, name: str) -> None:
        if (start := self.start) + 4 > size:
            raise ValueError(f"{name} has a Quaternion from {start}, but only {size} elements.")

    def _lies_outside(self, x: AnyArray) -> AnyArray:
        length = (x[..., self.start : self.start + 4] ** 2).sum(axis=-1) ** 0.5
        return abs(length - 1) > _UNIT_SLACK

    def _curved_elements(self, n: int) -> np.ndarray:
        return np.isin(np.arange(n) - self.start, range(3))

    def _may_wrap(self, x: Array, reach: Array) -> Array:
        return jnp.sum(reach[self.start : self.start + 3] ** 2) > QUARTER_TURN**2

    def _unwrapped_difference(self, x: Array, y: Array, near: Array) -> tuple[Array, Array]:
        i, short = self.start, self.subtract(x, y)
        turn = unwound(short[i : i + 3], near[i : i + 3])
        clear = jnp.sum((turn - near[i : i + 3]) ** 2) < QUARTER_TURN**2
        return jnp.concatenate([short[:i], turn, short[i + 3 :]]), jnp.full(len(near), clear)

    def _regular_tangent(self, delta: Array) -> Array:
        i = self.start
        turn = off_whole_turns(delta[i : i + 3])
        return jnp.concatenate([delta[:i], turn, delta[i + 3 :]])

    def _resets(self) -> bool:
        return self.reset

    def _reset_jacobian(self, delta: Float[Array, " n"]) -> Float[Array, "n n"] | None:
        if not self.reset:
            return None
        i, n = self.start, len(delta)
        right_jacobian, _ = integrals(-delta[i : i + 3], jnp.eye(3, dtype=delta.dtype))
        change = jnp.pad(right_jacobian - jnp.eye(3, dtype=delta.dtype), (i, n - i - 3))
        return jnp.eye(n, dtype=delta.dtype) + change


def multiply(p: Float[Array, " 4"], q: Float[Array, " 4"]) -> Float[Array, " 4"]:
    """Hamilton's product, as matrix products: their derivatives compile far faster than scalars'."""
    return matmul(_product_matrix(p), q)


def _product_matrix(p: Float[Array, " 4"]) -> Float[Array, "4 4"]:
    """The matrix that takes `q` to `p q`."""
    return matmul(_product_table(p.dtype), p).reshape(4, 4)


def _product_table(dtype: np.dtype) -> Float[Array, "16 4"]:
    """Row `4 i + j` holds what each element of `p`, times `q[j]`, adds to element `i` of `p q`.

    It is worked out in the trace. A stored table would reach a kernel as data, whose zeros cost time.
    """
    i, j, k = (lax.broadcasted_iota(np.int32, (4, 4, 4), axis) for axis in range(3))
    negative = (j > 0) & (k > 0) & (j != lax.rem(k, np.int32(3)) + 1)  # Only ij, jk and ki are not.
    return jnp.where(k == i ^ j, jnp.where(negative, -1, 1), 0).astype(dtype).reshape(16, 4)


def conjugate(q: Float[Array, " 4"]) -> Float[Array, " 4"]:
    return jnp.concatenate([q[:1], -q[1:]])


def rotate(q: Float[Array, " 4"], v: Float[Array, " 3"]) -> Float[Array, " 3"]:
    """A vector in body axes, given in world axes."""
    return matmul(matrix(q), v)


def matrix(q: Float[Array, " 4"]) -> Float[Array, "3 3"]:
    """The matrix of `v -> q v q*`. Vectors that share it share its derivative too."""
    left = _product_matrix(q)[1:]
    return matmul(left, jnp.concatenate([q[None, 1:], left[:, 1:]]))


def cross(a: Float[Array, " 3"], b: Float[Array, "3 ..."]) -> Float[Array, "3 ..."]:
    """The cross product of `a` with a vector, or with each column of a matrix."""
    return matmul(_product_matrix(jnp.pad(a, (1, 0)))[1:, 1:], b)


def exp(turn: Float[Array, " 3"]) -> Float[Array, " 4"]:
    """The quaternion of a rotation vector."""
    square = jnp.sum(turn * turn) / 4
    small = square < _SERIES
    half = jnp.sqrt(jnp.where(small, 1, square))
    cosine = jnp.where(small, 1 - square / 2 + square**2 / 24, jnp.cos(half))
    sinc = jnp.where(small, 1 - square / 6 + square**2 / 120, jnp.sin(half) / half)
    return jnp.concatenate([cosine[None], sinc * turn / 2])


def log(q: Float[Array, " 4"]) -> Float[Array, " 3"]:
    """The shortest rotation vector of a quaternion, whatever its sign and length."""
    q = jnp.where(q[0] < 0, -q, q)
    square = jnp.sum(q[1:] * q[1:])
    small = square < _SERIES
    sine, w = jnp.sqrt(jnp.where(small, 1, square)), jnp.where(small, q[0], 1)
    series = (1 - square / w**2 / 3 + square**2 / w**4 / 5) / w
    return 2 * jnp.where(small, series, jnp.arctan2(sine, q[0]) / sine) * q[1:]


def integrals(
    turn: Float[Array, " 3"], v: Float[Array, "3 ..."]
) -> tuple[Float[Array, "3 ..."], Float[Array, "3 ..."]]:
    """The first and second integrals, for `s` from 0 to 1, of `v` rotated by `s * turn`.

    The first is the left Jacobian of the rotation, times `v`.
    """
    square = jnp.sum(turn * turn)
    small = square < 1  # The closed forms cancel, so the series go further than in `exp`.
    near, far = jnp.where(small, square, 0), jnp.where(small, 1, square)

    def series(first: int) -> Any:
        terms = 0.0
        for k in reversed(range(8)):
            terms = 1 / math.factorial(first + 2 * k) - near * terms
        return terms

    angle = jnp.sqrt(far)
    c2 = jnp.where(small, 1 / 2 - near * series(4), (1 - jnp.cos(angle)) / far)
    c3 = jnp.where(small, series(3), (1 - jnp.sin(angle) / angle) / far)
    c4 = jnp.where(small, series(4), (1 / 2 - c2) / far)
    once = cross(turn, v)
    twice = cross(turn, once)
    return v + c2 * once + c3 * twice, v / 2 + c3 * once + c4 * twice


def unwound(turn: Float[Array, " 3"], near: Float[Array, " 3"]) -> Float[Array, " 3"]:
    """The rotation vector closest to `near` that differs from `turn` by whole turns.

    Next to a whole turn the least disturbance swings the axis anywhere, so there it is that of `near`.
    """
    square, reach, along = jnp.sum(turn * turn), jnp.sum(near * near), jnp.sum(turn * near)
    swung = (square < 1) & (along**2 < 0.99 * square * reach)
    axis = jnp.where(swung | (square < (_clearance(turn) / 2) ** 2), near, turn)
    axis = jnp.where(reach > 0, axis, 1)
    axis = axis / jnp.sqrt(jnp.maximum(jnp.sum(axis * axis), _clearance(turn) ** 2 / 4))
    return turn + 2 * np.pi * jnp.round(jnp.sum((near - turn) * axis) / (2 * np.pi)) * axis


def off_whole_turns(turn: Float[Array, " 3"]) -> Float[Array, " 3"]:
    """The vector, moved just enough that its rotation still shows its axis."""
    angle = jnp.sqrt(jnp.maximum(jnp.sum(turn * turn), 1))
    whole = jnp.abs(jnp.sin(angle / 2)) < _clearance(turn) / 2
    return turn * jnp.where(whole, 1 + 2 * _clearance(turn) / angle, 1)


def _clearance(turn: Array) -> float:
    return float(jnp.finfo(turn.dtype).eps) ** (1 / 3)
