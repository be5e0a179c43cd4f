"""How to add to and subtract states and measurements that are not plain vectors.

A space is public, so its hooks are underscore methods. Only this module calls them: others use the
functions of the same names, such as `is_flat(space)`. The quaternion's space is in `quaternions`.
"""

import abc
import functools
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from .._checks.arrays import AnyArray, check_count, check_type
from .._display.reprs import PublicModule
from .._jax.fusion import slope_at_zero
from .._jax.trees import is_traced
from .._linalg import gram, matmul, whitener

# An angle this far from where it was expected may be taken for another.
QUARTER_TURN = np.pi / 2


class AbstractSpace(PublicModule):
    """Subclass this, and write `add` and `subtract`, to describe a space of your own.

    Means are points of the space. Covariances, noises, gains and innovations live in the tangent
    space at the mean. Both methods must be differentiable where the difference is zero, and
    `subtract(add(x, delta), x)` must give back a small `delta`.

    A result's `cov` and `std` are therefore not those of the mean's elements. Frames and plots of the
    estimates convert them, and reports of errors say "tangent".

    Examples:
        >>> import jax.numpy as jnp
        >>> import kalmax as kx
        >>> class Positive(kx.AbstractSpace):  # errors are relative
        ...     def add(self, x, delta):
        ...         return x * jnp.exp(delta)
        ...     def subtract(self, x, y):
        ...         return jnp.log(x / y)
        >>> print(Positive().subtract(jnp.array([2.0]), jnp.array([1.0])).round(2))
        [0.69]

    References:
        Hertzberg, Wagner, Frese and Schröder (2013). Integrating generic sensor fusion algorithms with
        sound state representations through encapsulation of manifolds. Information Fusion 14(1).
    """

    @abc.abstractmethod
    def add(self, x: Float[Array, " size"], delta: Float[Array, " n"]) -> Float[Array, " size"]:
        """Move a point.

        Args:
            x: A point of the space.
            delta: A tangent vector at `x`.

        Returns:
            The point reached from `x` by `delta`.
        """

    @abc.abstractmethod
    def subtract(self, x: Float[Array, " size"], y: Float[Array, " size"]) -> Float[Array, " n"]:
        """Take the difference of two points.

        Args:
            x: The point to reach.
            y: The point to start from.

        Returns:
            The tangent vector that leads from `y` to `x`.
        """

    def _angle_indices(self) -> tuple[int, ...]:
        """The tangent elements that wrap."""
        return ()

    def _is_flat(self) -> bool:
        """Whether plain addition is right, up to whole turns."""
        return False

    def _curved_elements(self, n: int) -> Bool[np.ndarray, " n"]:
        """The tangent elements in which two moves may not add up."""
        return np.full(n, not self._is_flat())

    def _check_point_size(self, size: int, name: str) -> None:
        """Refuse points of a size that the space cannot describe."""

    def _lies_outside(self, x: Float[AnyArray, "*batch size"]) -> Bool[AnyArray, "*batch"] | bool:
        """Which points lie outside the space. A point with NaN does not."""
        return False

    def _may_wrap(self, x: Float[Array, " size"], reach: Float[Array, " n"]) -> Bool[Array, ""]:
        """Whether tangent vectors with elements of these sizes come near to wrapping."""
        if self._is_flat():
            return jnp.any(angle_mask(self, len(reach)) & (reach > QUARTER_TURN))
        return self._wraps(x, 2 * reach) | self._wraps(x, -2 * reach)

    def _wraps(self, x: Float[Array, " size"], delta: Float[Array, " n"]) -> Bool[Array, ""]:
        """Whether `subtract` finds another way than `delta` to where it leads."""
        error = jnp.abs(self.subtract(self.add(x, delta), x) - delta)
        return jnp.any(error > jnp.abs(delta) / 2 + jnp.finfo(x.dtype).eps ** 0.5)

    def _unwrapped_difference(self, x: Array, y: Array, near: Array) -> tuple[Array, Array]:
        """Of the tangent vectors from `y` to `x`, that next to `near`; and where it is clearly so."""
        short = self.subtract(x, y)
        if self._is_flat():
            is_angle = angle_mask(self, len(near))
            turns = jnp.where(is_angle, jnp.round((near - short) / (2 * np.pi)), 0)
            long = short + 2 * np.pi * turns
            return long, (jnp.abs(long - near) < QUARTER_TURN) & is_angle
        # One step of Newton's method on `add`.
        guess = self.add(y, near)
        J = slope_at_zero(lambda d: self.subtract(self.add(y, near + d), guess), len(near), x.dtype)
        W = whitener(gram(J.T))
        long = near + matmul(matmul(W, matmul(self.subtract(x, guess), J)), W)
        return jnp.where(self._wraps(y, long), long, short), jnp.ones(len(near), bool)

    def _regular_tangent(self, delta: Float[Array, " n"]) -> Float[Array, " n"]:
        """`delta`, or a vector next to it if `add` is singular there."""
        return delta

    def _reset_jacobian(self, delta: Float[Array, " n"]) -> Float[Array, "n n"] | None:
        """How an error about `x` becomes one about `add(x, delta)`; None to leave it as it is."""
        return None

    def _resets(self) -> bool:
        """Whether there is such a Jacobian."""
        return False


def is_flat(space: AbstractSpace | None) -> bool:
    return space is None or space._is_flat()


def angle_indices(space: AbstractSpace | None) -> tuple[int, ...]:
    return () if space is None else space._angle_indices()


def angle_mask(space: AbstractSpace, n: int) -> Bool[np.ndarray, " n"]:
    return np.isin(np.arange(n), space._angle_indices())


def curved_elements(space: AbstractSpace, n: int) -> Bool[np.ndarray, " n"]:
    return space._curved_elements(n)


def check_point_size(space: AbstractSpace, size: int, name: str) -> None:
    space._check_point_size(size, name)


def lies_outside(space: AbstractSpace, x: Float[AnyArray, "*batch size"]) -> AnyArray | bool:
    return space._lies_outside(x)


def may_wrap(space: AbstractSpace, x: Array, reach: Float[Array, " n"]) -> Bool[Array, ""]:
    return space._may_wrap(x, reach)


def unwrapped_difference(
    space: AbstractSpace, x: Array, y: Array, near: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Bool[Array, " n"]]:
    return space._unwrapped_difference(x, y, near)


def regular_tangent(space: AbstractSpace, delta: Float[Array, " n"]) -> Float[Array, " n"]:
    return space._regular_tangent(delta)


def reset_jacobian(space: AbstractSpace, delta: Float[Array, " n"]) -> Float[Array, "n n"] | None:
    return space._reset_jacobian(delta)


def resets(space: AbstractSpace) -> bool:
    return space._resets()


def as_space(space: AbstractSpace | None, name: str = "space") -> AbstractSpace:
    if space is None:
        return Euclidean()
    check_type(space, AbstractSpace, name, "a space such as kalmax.Angles(0), or None")
    return space


def tangent_size(space: AbstractSpace, size: int) -> int:
    """The size of a tangent vector, and so of a covariance, at a point of this size."""
    if is_flat(space):
        return size
    point = jnp.zeros(size)
    return eqx.filter_eval_shape(space.subtract, point, point).shape[0]


def shifted(space: AbstractSpace, x: Array, delta: Array) -> Array:
    """`space.add` without wrapping angles, so that nearby points stay nearby as numbers."""
    return x + delta if is_flat(space) else space.add(x, delta)


def normalised(space: AbstractSpace, x: Array) -> Array:
    """The same point, with angles wrapped and quaternions of unit length."""
    if isinstance(space, Euclidean):
        return x
    return space.add(x, jnp.zeros(tangent_size(space, len(x)), x.dtype))


def check_points(space: AbstractSpace, x: AnyArray, name: str) -> None:
    """Refuse concrete points that lie outside the space."""
    if is_flat(space) or is_traced(x):
        return
    outside = np.asarray(lies_outside(space, np.asarray(x)))
    if outside.any():
        where = f" at row {np.flatnonzero(outside)[0]}" if outside.ndim else ""
        raise ValueError(
            f"{name} holds a quaternion far from unit length{where}; normalise it, or check that "
            f"{space} says where it starts."
        )


def checked_tangent_size(space: AbstractSpace, x: Float[Array, "*batch size"], name: str) -> int:
    """The tangent size of points, after refusing any that do not fit the space."""
    check_point_size(space, x.shape[-1], name)
    check_points(space, x, name)
    return tangent_size(space, x.shape[-1])


class Euclidean(AbstractSpace):
    """Plain vectors, which `space=None` stands for."""

    def add(self, x: Array, delta: Array) -> Array:
        return x + delta

    def subtract(self, x: Array, y: Array) -> Array:
        return x - y

    def _is_flat(self) -> bool:
        return True


class Angles(AbstractSpace):
    """A vector whose elements at `indices` are angles in radians, kept within [-pi, pi].

    Args:
        *indices: The place of each angle, counted from 0.

    Examples:
        >>> import jax.numpy as jnp
        >>> import kalmax as kx
        >>> x = jnp.array([3.0, 3.0])
        >>> print(kx.Angles(1).subtract(x, -x).round(2))  # the angle goes the short way round
        [ 6.   -0.28]
    """

    indices: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, *indices: int) -> None:
        if not indices:
            raise ValueError("Angles needs the index of at least one element, as in Angles(2).")
        self.indices = tuple(check_count(index, "An index of Angles", least=0) for index in indices)

    def add(self, x: Array, delta: Array) -> Array:
        return self._wrapped(x + delta)

    def subtract(self, x: Array, y: Array) -> Array:
        return self._wrapped(x - y)

    def _wrapped(self, x: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        """With the angles within half a turn of zero; those already there are exact."""
        is_angle = np.broadcast_to(angle_mask(self, x.shape[-1]), x.shape)
        return x - jnp.where(is_angle, 2 * np.pi * jnp.round(x / (2 * np.pi)), 0)

    def _angle_indices(self) -> tuple[int, ...]:
        return self.indices

    def _is_flat(self) -> bool:
        return True

    def _check_point_size(self, size: int, name: str) -> None:
        if (last := max(self.indices)) >= size:
            raise ValueError(f"{name} has Angles index {last}, but only {size} elements.")


def flat_space(angles: Sequence[int]) -> AbstractSpace:
    """Vectors with angles at these indices, if there are any."""
    return Angles(*angles) if angles else Euclidean()


class Product(AbstractSpace):
    """Consecutive blocks, each with a space of its own.

    Args:
        *blocks: Pairs `(space, size)`, with None for plain vectors. A space's indices count from the
            start of its block.

    Examples:
        A position, an attitude, and an angle with its rate:

        >>> import kalmax as kx
        >>> space = kx.Product((None, 3), (kx.Quaternion(), 4), (kx.Angles(0), 2))
        >>> space
        Product(blocks=[(None, 3), (Quaternion(start=0), 4), (Angles(indices=(0,)), 2)])
    """

    _spaces: tuple[AbstractSpace, ...]
    _sizes: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, *blocks: tuple[AbstractSpace | None, int]) -> None:
        if not blocks or not all(isinstance(b, tuple) and len(b) == 2 for b in blocks):
            raise TypeError("Product takes pairs (space, size), such as (Quaternion(), 4).")
        self._spaces = tuple(as_space(space, "A block of Product") for space, _ in blocks)
        self._sizes = tuple(check_count(size, "A size in Product") for _, size in blocks)
        for space, size in zip(self._spaces, self._sizes, strict=True):
            check_point_size(space, size, "A block of Product")

    def _repr_items(self) -> dict[str, Any]:
        spaces = [None if isinstance(space, Euclidean) else space for space in self._spaces]
        return {"blocks": list(zip(spaces, self._sizes, strict=True))}

    def _blocks(self) -> Iterator[tuple[AbstractSpace, slice, slice]]:
        """Each space, with its place in a point and in a tangent vector."""
        point = tangent = 0
        for space, size in zip(self._spaces, self._sizes, strict=True):
            n = tangent_size(space, size)
            yield space, slice(point, point + size), slice(tangent, tangent + n)
            point, tangent = point + size, tangent + n

    def add(self, x: Array, delta: Array) -> Array:
        return jnp.concatenate([space.add(x[p], delta[t]) for space, p, t in self._blocks()])

    def subtract(self, x: Array, y: Array) -> Array:
        return jnp.concatenate([space.subtract(x[p], y[p]) for space, p, _ in self._blocks()])

    def _angle_indices(self) -> tuple[int, ...]:
        return tuple(t.start + i for space, _, t in self._blocks() for i in angle_indices(space))

    def _is_flat(self) -> bool:
        return all(is_flat(space) for space in self._spaces)

    def _curved_elements(self, n: int) -> np.ndarray:
        parts = [curved_elements(space, t.stop - t.start) for space, _, t in self._blocks()]
        return np.concatenate(parts)

    def _check_point_size(self, size: int, name: str) -> None:
        if sum(self._sizes) != size:
            raise ValueError(f"{name} has {size} elements, but its Product has {sum(self._sizes)}.")

    def _lies_outside(self, x: AnyArray) -> AnyArray | bool:
        each = (lies_outside(space, x[..., p]) for space, p, _ in self._blocks())
        return functools.reduce(operator.or_, each)

    def _may_wrap(self, x: Array, reach: Array) -> Array:
        return jnp.stack([may_wrap(space, x[p], reach[t]) for space, p, t in self._blocks()]).any()

    def _unwrapped_difference(self, x: Array, y: Array, near: Array) -> tuple[Array, Array]:
        parts = [unwrapped_difference(space, x[p], y[p], near[t]) for space, p, t in self._blocks()]
        return jnp.concatenate([p[0] for p in parts]), jnp.concatenate([p[1] for p in parts])

    def _regular_tangent(self, delta: Array) -> Array:
        return jnp.concatenate([regular_tangent(space, delta[t]) for space, _, t in self._blocks()])

    def _reset_jacobian(self, delta: Array) -> Array | None:
        if not self._resets():
            return None
        parts = [(reset_jacobian(space, delta[t]), delta[t]) for space, _, t in self._blocks()]
        return block_diag(*(jnp.eye(len(d), dtype=d.dtype) if G is None else G for G, d in parts))

    def _resets(self) -> bool:
        return any(map(resets, self._spaces))


def blocks_of(space: Product) -> Iterator[tuple[AbstractSpace, slice, slice]]:
    return space._blocks()
