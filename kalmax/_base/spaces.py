"""How to add to and subtract states and measurements that are not plain vectors."""

import abc
from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.fusion import slope_at_zero
from .._linalg import gram, matmul, whitener
from . import quaternions
from .arrays import AnyArray, check_count, check_type
from .reprs import PublicModule

# How far from 1 a quaternion's length may be: enough for values typed with three digits.
_UNIT_SLACK = 1e-2
# An angle this far from where it was expected may be taken for another.
_QUARTER_TURN = np.pi / 2


class AbstractSpace(PublicModule):
    """Subclass this, and write `add` and `subtract`, to describe a space of your own.

    Means are points of the space. Covariances, noises, gains and innovations live in the tangent
    space at the mean. Both methods must be differentiable where the difference is zero, and
    `subtract(add(x, delta), x)` must give back a small `delta`.
    """

    @abc.abstractmethod
    def add(self, x: Float[Array, " size"], delta: Float[Array, " n"]) -> Float[Array, " size"]:
        """The point reached from `x` by the tangent vector `delta`."""

    @abc.abstractmethod
    def subtract(self, x: Float[Array, " size"], y: Float[Array, " size"]) -> Float[Array, " n"]:
        """The tangent vector that leads from `y` to `x`."""

    def _angles(self) -> tuple[int, ...]:
        """The tangent elements that wrap."""
        return ()

    def _is_flat(self) -> bool:
        """Whether plain addition is right, up to whole turns."""
        return False

    def _curved(self, n: int) -> Bool[np.ndarray, " n"]:
        """The tangent elements in which two moves may not add up."""
        return np.full(n, not self._is_flat())

    def _check_size(self, size: int, name: str) -> None:
        """Refuse points of a size that the space cannot describe."""

    def _strays(self, x: Float[AnyArray, "*batch size"]) -> Bool[AnyArray, "*batch"] | bool:
        """Which points lie outside the space. A point with NaN does not."""
        return False

    def _may_wrap(self, x: Float[Array, " size"], reach: Float[Array, " n"]) -> Bool[Array, ""]:
        """Whether tangent vectors with elements of these sizes come near to wrapping."""
        if self._is_flat():
            is_angle = np.isin(np.arange(len(reach)), self._angles())
            return jnp.any(is_angle & (reach > _QUARTER_TURN))
        return self._wraps(x, 2 * reach) | self._wraps(x, -2 * reach)

    def _wraps(self, x: Float[Array, " size"], delta: Float[Array, " n"]) -> Bool[Array, ""]:
        """Whether `subtract` finds another way than `delta` to where it leads."""
        error = jnp.abs(self.subtract(self.add(x, delta), x) - delta)
        return jnp.any(error > jnp.abs(delta) / 2 + jnp.finfo(x.dtype).eps ** 0.5)

    def _lifted(
        self, x: Float[Array, " size"], y: Float[Array, " size"], near: Float[Array, " n"]
    ) -> tuple[Float[Array, " n"], Bool[Array, " n"]]:
        """Of the tangent vectors from `y` to `x`, that next to `near`; and where it is clearly so."""
        short = self.subtract(x, y)
        if self._is_flat():
            is_angle = np.isin(np.arange(len(near)), self._angles())
            turns = jnp.where(is_angle, jnp.round((near - short) / (2 * np.pi)), 0)
            long = short + 2 * np.pi * turns
            return long, (jnp.abs(long - near) < _QUARTER_TURN) & is_angle
        # One step of Newton's method on `add`.
        guess = self.add(y, near)
        J = slope_at_zero(lambda d: self.subtract(self.add(y, near + d), guess), len(near), x.dtype)
        W = whitener(gram(J.T))
        long = near + matmul(matmul(W, matmul(self.subtract(x, guess), J)), W)
        return jnp.where(self._wraps(y, long), long, short), jnp.ones(len(near), bool)

    def _regular(self, delta: Float[Array, " n"]) -> Float[Array, " n"]:
        """`delta`, or a vector next to it if `add` is singular there."""
        return delta


def tangent_size(space: AbstractSpace, size: int) -> int:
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


def check_points(space: AbstractSpace, x: np.ndarray, name: str) -> None:
    strays = np.asarray(lies_outside(space, x))
    if strays.any():
        where = f" at row {np.flatnonzero(strays)[0]}" if strays.ndim else ""
        raise ValueError(f"{name} holds a quaternion far from unit length{where}; normalise it.")


class Euclidean(AbstractSpace):
    """Plain vectors, which `space=None` stands for."""

    def add(self, x: Array, delta: Array) -> Array:
        return x + delta

    def subtract(self, x: Array, y: Array) -> Array:
        return x - y

    def _is_flat(self) -> bool:
        return True


def as_space(space: AbstractSpace | None, name: str = "space") -> AbstractSpace:
    if space is None:
        return Euclidean()
    check_type(space, AbstractSpace, name, "a space such as kalmax.Angles(0), or None")
    return space


class Angles(AbstractSpace):
    """A vector whose elements at `indices` are angles in radians, kept within [-pi, pi]."""

    indices: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, *indices: int) -> None:
        if not indices:
            raise ValueError("Angles needs the index of at least one element, as in Angles(2).")
        self.indices = tuple(check_count(index, "An index of Angles", least=0) for index in indices)

    def add(self, x: Array, delta: Array) -> Array:
        return wrap(x + delta, self.indices)

    def subtract(self, x: Array, y: Array) -> Array:
        return wrap(x - y, self.indices)

    def _angles(self) -> tuple[int, ...]:
        return self.indices

    def _is_flat(self) -> bool:
        return True

    def _check_size(self, size: int, name: str) -> None:
        if max(self.indices) >= size:
            raise ValueError(
                f"{name} has Angles index {max(self.indices)}, but only {size} elements."
            )


def wrap(x: Float[Array, "*batch n"], indices: tuple[int, ...]) -> Float[Array, "*batch n"]:
    """Bring the elements at `indices` within half a turn of zero; those already there are exact."""
    is_angle = np.broadcast_to(np.isin(np.arange(x.shape[-1]), indices), x.shape)
    return x - jnp.where(is_angle, 2 * np.pi * jnp.round(x / (2 * np.pi)), 0)


class Quaternion(AbstractSpace):
    """A vector whose four elements from `start` are a unit quaternion `(w, x, y, z)`.

    The product is Hamilton's, and the quaternion turns body axes into world axes. Its three tangent
    elements are a rotation vector in body axes, `q * exp(delta)`, so the covariance is one smaller
    than the mean.
    """

    start: int = eqx.field(static=True)

    def __init__(self, start: int = 0) -> None:
        self.start = check_count(start, "The start of Quaternion", least=0)

    def add(self, x: Array, delta: Array) -> Array:
        i = self.start
        q = quaternions.multiply(x[i : i + 4], quaternions.exp(delta[i : i + 3]))
        parts = [x[:i] + delta[:i], q / jnp.sqrt(jnp.sum(q * q)), x[i + 4 :] + delta[i + 3 :]]
        return jnp.concatenate(parts)

    def subtract(self, x: Array, y: Array) -> Array:
        i = self.start
        turn = quaternions.log(
            quaternions.multiply(quaternions.conjugate(y[i : i + 4]), x[i : i + 4])
        )
        return jnp.concatenate([x[:i] - y[:i], turn, x[i + 4 :] - y[i + 4 :]])

    def _check_size(self, size: int, name: str) -> None:
        if self.start + 4 > size:
            raise ValueError(
                f"{name} has a Quaternion from {self.start}, but only {size} elements."
            )

    def _strays(self, x: AnyArray) -> AnyArray:
        length = (x[..., self.start : self.start + 4] ** 2).sum(axis=-1) ** 0.5
        return abs(length - 1) > _UNIT_SLACK

    def _curved(self, n: int) -> np.ndarray:
        return np.isin(np.arange(n) - self.start, range(3))

    def _may_wrap(self, x: Array, reach: Array) -> Array:
        return jnp.sum(reach[self.start : self.start + 3] ** 2) > _QUARTER_TURN**2

    def _lifted(self, x: Array, y: Array, near: Array) -> tuple[Array, Array]:
        i, short = self.start, self.subtract(x, y)
        turn = quaternions.unwound(short[i : i + 3], near[i : i + 3])
        clear = jnp.sum((turn - near[i : i + 3]) ** 2) < _QUARTER_TURN**2
        return jnp.concatenate([short[:i], turn, short[i + 3 :]]), jnp.full(len(near), clear)

    def _regular(self, delta: Array) -> Array:
        i = self.start
        turn = quaternions.off_whole_turns(delta[i : i + 3])
        return jnp.concatenate([delta[:i], turn, delta[i + 3 :]])


class Product(AbstractSpace):
    """Consecutive blocks, each a pair `(space, size)` whose indices count from its own start.

    `Product((None, 3), (Quaternion(), 4), (Angles(0), 2))` is a position, an attitude, and an angle
    with its rate.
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

    def _angles(self) -> tuple[int, ...]:
        return tuple(t.start + i for space, _, t in self._blocks() for i in angle_indices(space))

    def _is_flat(self) -> bool:
        return all(is_flat(space) for space in self._spaces)

    def _curved(self, n: int) -> np.ndarray:
        return np.concatenate(
            [curved_elements(space, t.stop - t.start) for space, _, t in self._blocks()]
        )

    def _check_size(self, size: int, name: str) -> None:
        if sum(self._sizes) != size:
            raise ValueError(f"{name} has {size} elements, but its Product has {sum(self._sizes)}.")

    def _strays(self, x: AnyArray) -> AnyArray | bool:
        strays = False
        for space, p, _ in self._blocks():
            strays = strays | lies_outside(space, x[..., p])
        return strays

    def _may_wrap(self, x: Array, reach: Array) -> Array:
        return jnp.stack([may_wrap(space, x[p], reach[t]) for space, p, t in self._blocks()]).any()

    def _lifted(self, x: Array, y: Array, near: Array) -> tuple[Array, Array]:
        parts = [unwrapped_difference(space, x[p], y[p], near[t]) for space, p, t in self._blocks()]
        return jnp.concatenate([p[0] for p in parts]), jnp.concatenate([p[1] for p in parts])

    def _regular(self, delta: Array) -> Array:
        return jnp.concatenate([regular_tangent(space, delta[t]) for space, _, t in self._blocks()])


def is_flat(space: AbstractSpace | None) -> bool:
    return space is None or space._is_flat()


def angle_indices(space: AbstractSpace | None) -> tuple[int, ...]:
    return () if space is None else space._angles()


def check_point_size(space: AbstractSpace, size: int, name: str) -> None:
    space._check_size(size, name)


def lies_outside(space: AbstractSpace, x: Float[AnyArray, "*batch size"]) -> AnyArray | bool:
    return space._strays(x)


def curved_elements(space: AbstractSpace, n: int) -> Bool[np.ndarray, " n"]:
    return space._curved(n)


def may_wrap(space: AbstractSpace, x: Array, reach: Float[Array, " n"]) -> Bool[Array, ""]:
    return space._may_wrap(x, reach)


def unwrapped_difference(
    space: AbstractSpace, x: Array, y: Array, near: Array
) -> tuple[Array, Array]:
    return space._lifted(x, y, near)


def regular_tangent(space: AbstractSpace, delta: Float[Array, " n"]) -> Float[Array, " n"]:
    return space._regular(delta)
