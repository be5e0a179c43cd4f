"""Rotations as unit quaternions `(w, x, y, z)`, in the convention of `kalmax.Quaternion`.

The product is Hamilton's, and a quaternion turns body axes into world axes. SciPy, ROS and Eigen's
storage put `w` last: give SciPy's `from_quat` and `as_quat` the option `scalar_first=True`.

Every function broadcasts over leading axes, passes NaN through, and works under `jit`, `vmap` and `grad`.
`q` and `-q` are the same rotation, and a quaternion that is read as a rotation is normalised first.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._checks.arrays import Numbers, as_floats, as_numbers, float_dtype
from ._jax.trees import is_traced
from ._spaces import quaternions

__all__ = [
    "from_euler",
    "from_matrix",
    "from_rotvec",
    "inverse",
    "multiply",
    "rotate",
    "to_euler",
    "to_matrix",
    "to_rotvec",
]


def multiply(p: Numbers, q: Numbers) -> Float[Array, "*batch 4"]:
    """Hamilton's product: the rotation `p`, and then `q` about the body axes that `p` left.

    Args:
        p: Quaternions, of any length.
        q: Quaternions, of any length.

    Returns:
        `p q`, which rotates a vector by `q` first and then by `p`.

    Examples:
        >>> import kalmax as kx
        >>> print(kx.rotations.multiply([0, 1, 0, 0], [0, 0, 1, 0]))  # i j = k
        [0. 0. 0. 1.]
    """
    return _each(quaternions.multiply, _shaped(p, "p", 4), _shaped(q, "q", 4))


def inverse(q: Numbers) -> Float[Array, "*batch 4"]:
    """The opposite rotation, which turns world axes into body axes.

    Args:
        q: Quaternions.

    Returns:
        The quaternions whose product with `q` is `(1, 0, 0, 0)`.

    Examples:
        >>> import kalmax as kx
        >>> print(kx.rotations.inverse([0.5, 0.5, 0.5, 0.5]))
        [ 0.5 -0.5 -0.5 -0.5]
    """
    return _each(_inverse, _rotation(q))


def rotate(q: Numbers, v: Numbers) -> Float[Array, "*batch 3"]:
    """Take vectors from body axes to world axes.

    Args:
        q: Quaternions.
        v: Vectors in body axes.

    Returns:
        The vectors in world axes.

    Examples:
        A third of a turn about the diagonal takes x to y:

        >>> import kalmax as kx
        >>> print(kx.rotations.rotate([0.5, 0.5, 0.5, 0.5], [1, 0, 0]))
        [0. 1. 0.]
    """
    return _each(_rotated, _rotation(q), _shaped(v, "v", 3))


def from_rotvec(rotvec: Numbers, *, degrees: bool = False) -> Float[Array, "*batch 4"]:
    """The quaternion of a rotation vector: the exponential map.

    Args:
        rotvec: Each rotation's axis, times its angle.
        degrees: Whether the angle is in degrees, and not radians.

    Returns:
        Unit quaternions.

    Examples:
        >>> import kalmax as kx
        >>> print(kx.rotations.from_rotvec([0, 0, 90], degrees=True).round(2))
        [0.71 0.   0.   0.71]
    """
    return _each(quaternions.exp, _in_radians(rotvec, "rotvec", degrees))


def to_rotvec(q: Numbers, *, degrees: bool = False) -> Float[Array, "*batch 3"]:
    """The shortest rotation vector of a quaternion: the logarithm.

    Args:
        q: Quaternions.
        degrees: Whether to give the angle in degrees, and not radians.

    Returns:
        Each rotation's axis, times its angle, which is at most half a turn.

    Examples:
        >>> import kalmax as kx
        >>> print(kx.rotations.to_rotvec([1, 0, 0, 1], degrees=True).round(2))
        [ 0.  0. 90.]
    """
    return _each(_to_rotvec, _rotation(q)) / _unit(degrees)


def from_matrix(matrix: Numbers) -> Float[Array, "*batch 4"]:
    """The quaternion of a rotation matrix, accurate at any angle.

    Args:
        matrix: Matrices whose columns are the body axes, in world axes. One that reflects, or is over
            1% from orthonormal, is refused; if it is traced, it gives NaN.

    Returns:
        Unit quaternions, with `w` not negative.

    Examples:
        >>> import kalmax as kx
        >>> print(kx.rotations.from_matrix([[0, 0, 1], [1, 0, 0], [0, 1, 0]]))
        [0.5 0.5 0.5 0.5]

    References:
        Shepperd (1978), Quaternion from rotation matrix, Journal of Guidance and Control 1(3).
    """
    R = _shaped(matrix, "matrix", 3, 3)
    if not is_traced(R) and np.any(_is_no_rotation(np.asarray(R))):
        raise ValueError(
            "matrix must be a rotation, with orthonormal columns and determinant 1. Swapping two "
            "axes, or reversing one, makes a reflection."
        )
    return _each(_from_matrix, R, signature="(3,3)->(4)")


def to_matrix(q: Numbers) -> Float[Array, "*batch 3 3"]:
    """The rotation matrix of a quaternion.

    Args:
        q: Quaternions.

    Returns:
        Matrices `R` such that `R @ v` is `rotate(q, v)`.

    Examples:
        >>> import kalmax as kx
        >>> kx.rotations.to_matrix([0.5, 0.5, 0.5, 0.5]).tolist()
        [[0.0, 0.0, 1.0], [1.0, 0.0, 0.0], [0.0, 1.0, 0.0]]
    """
    return _each(_to_matrix, _rotation(q), signature="(4)->(3,3)")


def from_euler(angles: Numbers, *, degrees: bool = False) -> Float[Array, "*batch 4"]:
    """The quaternion of a roll, a pitch and a yaw.

    The body yaws about z, pitches about its new y, and rolls about its new x. That is SciPy's `"xyz"`.
    Each turn is right-handed, so with z up, a positive pitch lowers the nose.

    Args:
        angles: `(roll, pitch, yaw)`.
        degrees: Whether they are in degrees, and not radians.

    Returns:
        Unit quaternions.

    Examples:
        >>> import kalmax as kx
        >>> print(kx.rotations.from_euler([0, 0, 90], degrees=True).round(2))
        [0.71 0.   0.   0.71]
    """
    return _each(_from_euler, _in_radians(angles, "angles", degrees))


def to_euler(q: Numbers, *, degrees: bool = False) -> Float[Array, "*batch 3"]:
    """The roll, pitch and yaw of a quaternion, as `from_euler` takes them.

    Args:
        q: Quaternions.
        degrees: Whether to give degrees, and not radians.

    Returns:
        `(roll, pitch, yaw)`: the pitch within a quarter turn, and the others within half a turn. At a
        pitch of a quarter turn, roll and yaw share an axis, and the roll is given as zero.

    Examples:
        >>> import kalmax as kx
        >>> print(kx.rotations.to_euler([0.5, 0.5, 0.5, 0.5], degrees=True).round(2))
        [90.  0. 90.]

    References:
        Bernardes and Viollet (2022), Quaternion to Euler angles conversion: a direct, general and
        computationally efficient method, PLoS ONE 17(11).
    """
    return _each(_to_euler, _rotation(q)) / _unit(degrees)


def _shaped(value: Any, name: str, *shape: int) -> Any:
    array = as_numbers(value, name)
    if array.shape[-len(shape) :] != shape:
        sizes = ", ".join(map(str, shape))
        raise ValueError(f"{name} must have shape (..., {sizes}); got {array.shape}.")
    # A list has no precision of its own, so it takes that of the other argument.
    return array.tolist() if isinstance(value, list | tuple) and not is_traced(array) else array


def _rotation(value: Any) -> Any:
    q = _shaped(value, "q", 4)
    if not is_traced(q) and not np.asarray(q).any(axis=-1).all():
        raise ValueError(
            "q holds a zero quaternion, which is not a rotation. Level is (1, 0, 0, 0)."
        )
    return q


def _in_radians(value: Any, name: str, degrees: bool) -> Float[Array, "*batch 3"]:
    return as_floats(_shaped(value, name, 3), name) * _unit(degrees)


def _each(function: Callable[..., Array], *values: Any, signature: str | None = None) -> Array:
    """A function over its arguments' leading axes. By default it takes and gives vectors."""
    signature = signature or ",".join(f"(n{i})" for i in range(len(values))) + "->(m)"
    arrays = [as_floats(value, "An argument", float_dtype(*values)) for value in values]
    return _vectorised(function, signature, *arrays)


@functools.partial(jax.jit, static_argnums=(0, 1), inline=True)
def _vectorised(function: Callable[..., Array], signature: str, *arrays: Array) -> Array:
    return jnp.vectorize(function, signature=signature)(*arrays)


def _unit(degrees: bool) -> float:
    return np.pi / 180 if degrees else 1.0


def _normalised(q: Float[Array, " 4"]) -> Float[Array, " 4"]:
    return q / jnp.sqrt(jnp.sum(q * q))


def _inverse(q: Float[Array, " 4"]) -> Float[Array, " 4"]:
    return quaternions.conjugate(q) / jnp.sum(q * q)


def _to_rotvec(q: Float[Array, " 4"]) -> Float[Array, " 3"]:
    return quaternions.log(_normalised(q))


def _rotated(q: Float[Array, " 4"], v: Float[Array, " 3"]) -> Float[Array, " 3"]:
    return quaternions.rotate(q, v) / jnp.sum(q * q)


def _to_matrix(q: Float[Array, " 4"]) -> Float[Array, "3 3"]:
    return quaternions.matrix(q) / jnp.sum(q * q)


def _is_no_rotation(R: Any) -> Any:
    """For NumPy or JAX. A matrix with NaN passes, and gives NaN."""
    xp = R.__array_namespace__()
    products = (R[..., :, :, None] * R[..., :, None, :]).sum(axis=-3)
    skewed = (abs(products - xp.eye(3, dtype=R.dtype)) > 0.02).any(axis=(-2, -1))
    return skewed | ((xp.cross(R[..., 0], R[..., 1]) * R[..., 2]).sum(axis=-1) < 0)


def _from_matrix(R: Float[Array, "3 3"]) -> Float[Array, " 4"]:
    """Each row of `4 q q'` is a multiple of `q`, and that with the largest diagonal is accurate."""
    trace, axis = jnp.trace(R), jnp.stack([R[2, 1] - R[1, 2], R[0, 2] - R[2, 0], R[1, 0] - R[0, 1]])
    lower = R + R.T + (1 - trace) * jnp.eye(3, dtype=R.dtype)
    rows = jnp.block([[1 + trace, axis], [axis[:, None], lower]])
    q = _normalised(rows[jnp.argmax(jnp.diag(rows))])
    return jnp.where(_is_no_rotation(R), jnp.nan, jnp.where(q[0] < 0, -q, q))


def _from_euler(angles: Float[Array, " 3"]) -> Float[Array, " 4"]:
    roll, pitch, yaw = jax.vmap(quaternions.exp)(jnp.diag(angles))
    return quaternions.multiply(yaw, quaternions.multiply(pitch, roll))


def _to_euler(q: Float[Array, " 4"]) -> Float[Array, " 3"]:
    """`(a, b)` points along `(yaw + roll) / 2`, and `(c, d)` along `(yaw - roll) / 2`."""
    w, x, y, z = _normalised(q)
    a, b, c, d = w - y, z + x, w + y, z - x
    squares, least = jnp.stack([a * a + b * b, c * c + d * d]), (4 * jnp.finfo(q.dtype).eps) ** 2
    lost = (
        squares < least
    )  # At either pole one of the two vanishes, and takes the other's direction.
    cosine = jnp.where(lost.any(), 0, jnp.sqrt(jnp.where(lost.any(), 1, squares[0] * squares[1])))
    a, b = jnp.where(lost[0], c, a), jnp.where(lost[0], d, b)
    c, d = jnp.where(lost[1], a, c), jnp.where(lost[1], b, d)
    sines = jnp.stack([b * c - a * d, 2 * (w * y - x * z), b * c + a * d])
    return jnp.arctan2(sines, jnp.stack([a * c + b * d, cosine, a * c - b * d]))
