"""Unit quaternions `(w, x, y, z)`, with derivatives of every order finite at no rotation."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import matmul

# Below this squared size, the series that follow are exact to float64.
_SERIES = 1e-6
# In the matrix that multiplies by `p` on the left: which element of `p` stands where, and its sign.
_PLACES = np.array([[0, 1, 2, 3], [1, 0, 3, 2], [2, 3, 0, 1], [3, 2, 1, 0]])
_SIGNS = np.array([[1, -1, -1, -1], [1, 1, -1, 1], [1, 1, 1, -1], [1, -1, 1, 1]])
_LEFT = (_SIGNS[:, :, None] * np.eye(4)[_PLACES]).reshape(16, 4)


def multiply(p: Float[Array, " 4"], q: Float[Array, " 4"]) -> Float[Array, " 4"]:
    """Hamilton's product, as matrix products: their derivatives compile far faster than scalars'."""
    return matmul(matmul(jnp.asarray(_LEFT, p.dtype), p).reshape(4, 4), q)


def conjugate(q: Float[Array, " 4"]) -> Float[Array, " 4"]:
    return jnp.concatenate([q[:1], -q[1:]])


def rotate(q: Float[Array, " 4"], v: Float[Array, " 3"]) -> Float[Array, " 3"]:
    """A vector in body axes, given in world axes."""
    return multiply(multiply(q, jnp.concatenate([jnp.zeros_like(v[:1]), v])), conjugate(q))[1:]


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
