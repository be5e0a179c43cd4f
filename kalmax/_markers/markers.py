"""Markers that say which values to learn, and hold them free of constraints."""

import abc
import functools
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import wadler_lindig as wl
from jaxtyping import Array, PyTree

from .._checks.arrays import Numbers, as_floats, check_covariances, check_finite
from .._display.reprs import WRONG_LEAVES, PublicModule
from .._jax.flax_modules import trained_leaves, with_weights_as_leaves
from .._jax.host import namespace, on_device, on_host
from .._jax.trees import is_traced, replaced
from .._linalg import diagonal as diagonal_of
from .._linalg import diagonal_matrix, gram, round_off, sandwich, symmetrise, whitener


class AbstractMarker(PublicModule):
    """A learnable value. Any real numbers in `raw` give a valid `value`."""

    raw: PyTree

    def __pdoc__(self, **options: Any) -> wl.AbstractDoc:
        """The call that made it, with the shape of its value: `learn.positive(f32[2])`."""
        try:
            value = eqx.filter_eval_shape(lambda marker: marker.value, self)
        except WRONG_LEAVES:  # Half of a partition, or a tree of other leaves, has no value.
            value = self.raw
        maker = getattr(self, "maker", "learnable")  # One made from other markers has none.
        return wl.TextDoc(f"{maker}(") + wl.pdoc(value, **options) + wl.TextDoc(")")

    def _refuse_arithmetic(self, *_: Any) -> NoReturn:
        raise TypeError(
            "A learn marker is not a number. To compute with a learned value, as within a lambda, "
            "write a function that builds the model from plain values, and give fit the markers as "
            "params=."
        )

    __add__ = __sub__ = __mul__ = __matmul__ = __truediv__ = __pow__ = _refuse_arithmetic
    __radd__ = __rsub__ = __rmul__ = __rmatmul__ = __rtruediv__ = __rpow__ = _refuse_arithmetic
    __neg__ = _refuse_arithmetic

    @property
    @abc.abstractmethod
    def value(self) -> PyTree:
        """The value in the user's units."""

    def nearest(self, target: Array) -> "AbstractMarker":
        """This kind of marker at `target`; for a covariance, at the likeliest that it can hold."""
        raise ValueError("em cannot learn a value made from other markers. Use kalmax.fit.")

    def logarithms(self) -> np.ndarray | None:
        """Which elements of `raw` are logarithms; None if it is a tree of values or markers."""
        return np.ones(self.raw.shape, bool) if eqx.is_array(self.raw) else None


class _Free(AbstractMarker):
    maker = "learn.free"

    @property
    def value(self) -> PyTree:
        return resolve(self.raw)

    def nearest(self, target: Array) -> AbstractMarker:
        return _Free(target)

    def logarithms(self) -> None:
        return None


class _Positive(AbstractMarker):
    maker = "learn.positive"

    @property
    def value(self) -> Array:
        return on_device(safe_exp(self.raw))

    def nearest(self, target: Array) -> AbstractMarker:
        variances = jnp.diag(target) if self.raw.ndim else jnp.diag(target).mean()
        return _Positive(jnp.log(variances).reshape(self.raw.shape))


class _DiagonalMatrix(AbstractMarker):
    maker = "learn.diagonal"

    @property
    def value(self) -> Array:
        as_matrix: Any = diagonal_matrix if is_traced(self.raw) else np.diag
        return on_device(as_matrix(safe_exp(self.raw)))

    def nearest(self, target: Array) -> AbstractMarker:
        return _DiagonalMatrix(jnp.log(jnp.diag(target)))


class _Scale(AbstractMarker):
    start: Array
    maker = "learn.scale"

    @property
    def value(self) -> Array:
        start = jax.lax.stop_gradient(self.start) if is_traced(self.start) else on_host(self.start)
        return on_device(start * safe_exp(self.raw).astype(start.dtype))

    def nearest(self, target: Array) -> AbstractMarker:
        pattern = self.start
        if pattern.ndim < 2:
            pattern = diagonal_matrix(jnp.broadcast_to(pattern, (len(target),)))
        W = whitener(pattern)
        multiple = jnp.trace(sandwich(W, target)) / jnp.sum(jnp.diag(W) > 0)
        return _Scale(jnp.log(multiple), self.start)


class LogCholesky(AbstractMarker):
    """The logarithms of the Cholesky pivots, and each row of the factor over its diagonal element.

    Neither depends on the units of the other elements.
    """

    maker = "learn.covariance"

    @staticmethod
    def of(L: Array) -> "LogCholesky":
        xp = namespace(L)
        pivots = xp.diag(L)
        return LogCholesky(
            on_device(xp.tril(L / pivots[:, None], -1) + xp.diag(2 * xp.log(pivots)))
        )

    @property
    def value(self) -> Array:
        return _from_log_cholesky(self.raw)

    def nearest(self, target: Array) -> AbstractMarker:
        return LogCholesky.of(jnp.linalg.cholesky(target))

    def logarithms(self) -> np.ndarray:
        return np.eye(len(self.raw), dtype=bool)


class Joined(AbstractMarker):
    """An array made from several parts. Each is a marker in `raw`, or else an array in `fixed`."""

    fixed: tuple[PyTree, ...]
    join: Any = eqx.field(static=True)

    @staticmethod
    def of(join: Any, *parts: Any) -> Any:
        """`join(*parts)`, which stays learnable if any part is. `join` is compared by value."""
        marked = tuple(part if is_marker(part) else None for part in parts)
        fixed = tuple(None if is_marker(part) else part for part in parts)
        return Joined(marked, fixed, join) if any(map(is_marker, parts)) else join(*parts)

    @property
    def value(self) -> Array:
        pairs = zip(resolve(self.raw), self.fixed, strict=True)
        return self.join(*(fixed if marked is None else marked for marked, fixed in pairs))


@functools.partial(jax.jit, inline=True)
def _from_log_cholesky(raw: Array) -> Array:
    unit = jnp.tril(raw, -1) + jnp.eye(len(raw), dtype=raw.dtype)
    return gram(jnp.sqrt(safe_exp(diagonal_of(raw)))[:, None] * unit)


def safe_exp(x: Array) -> Array:
    """An exponential that neither overflows nor reaches zero."""
    xp, bound = namespace(x), 0.8 * float(np.log(jnp.finfo(x.dtype).max))
    return xp.exp(xp.clip(on_host(x), -bound, bound))


def _log(x: Array) -> Array:
    return on_device(namespace(x).log(on_host(x)))


def checked_start(value: Any, name: str) -> Array:
    array = as_floats(value, name)
    check_finite(array, name)
    return array


def _cholesky(P: Array) -> Array:
    """NaN if `P` is not positive definite."""
    try:
        return namespace(P).linalg.cholesky(symmetrise(P))
    except np.linalg.LinAlgError:
        return P * np.nan


def _refuse_singular(amounts: Any, name: str) -> None:
    if not is_traced(amounts) and not np.all(np.asarray(amounts) > 0):
        raise ValueError(
            f"{name} needs a positive definite start: gradients cannot leave a value that is zero, "
            "negative or singular. Start above zero, or keep the zeros fixed with learn.scale."
        )


def covariance(start: Numbers) -> Any:
    """Learn a full covariance.

    Args:
        start: A positive definite matrix, its diagonal, or one variance.

    Returns:
        A marker, which stands wherever its value may.

    Examples:
        >>> import kalmax as kx
        >>> kx.learn.covariance([4.0, 1.0])
        learn.covariance(f32[2,2])

    References:
        Pinheiro and Bates (1996), "Unconstrained parametrizations for variance-covariance matrices",
        Statistics and Computing 6.
    """
    name = "learn.covariance"
    P = on_host(checked_start(start, name))
    xp = namespace(P)
    if P.ndim > 2:
        raise ValueError(f"{name} takes one matrix; got shape {P.shape}.")
    check_covariances(P, name)
    if P.ndim < 2:
        _refuse_singular(P, name)
        return LogCholesky(on_device(xp.diag(xp.log(P)))) if P.ndim else _Positive(_log(P))
    L = _cholesky(P)
    _refuse_singular(xp.diag(L) ** 2 - round_off(P) * xp.diag(P), name)
    return LogCholesky.of(L)


def diagonal(start: Numbers) -> Any:
    """Learn independent variances.

    Args:
        start: A vector, a diagonal matrix, or one variance for all. Each must be above zero.

    Returns:
        A marker, which stands wherever its value may.

    Examples:
        >>> import kalmax as kx
        >>> print(kx.learn.resolve(kx.learn.diagonal([4.0, 1.0])).round(2))
        [4. 1.]
    """
    name = "learn.diagonal"
    d = checked_start(start, name)
    if d.ndim < 2:
        _refuse_singular(d, name)
        return _Positive(_log(d))
    square = d.ndim == 2 and d.shape[0] == d.shape[1]
    if not square or (not is_traced(d) and np.any(np.asarray(d)[~np.eye(len(d), dtype=bool)])):
        raise ValueError(
            f"{name} takes a vector or a diagonal matrix; for one with correlations, use "
            "learn.covariance or learn.scale."
        )
    _refuse_singular(variances := namespace(d).diag(on_host(d)), name)
    return _DiagonalMatrix(_log(variances))


def scale(start: Numbers) -> Any:
    """Learn one positive multiple of `start`, which keeps its pattern.

    Args:
        start: An array that is not all zero. A covariance may be singular.

    Returns:
        A marker, which stands wherever its value may.

    Examples:
        >>> import kalmax as kx
        >>> kx.learn.scale([[0.25, 0.5], [0.5, 1.0]])
        learn.scale(f32[2,2])
    """
    pattern = checked_start(start, "learn.scale")
    if not is_traced(pattern) and not np.any(np.asarray(pattern)):
        raise ValueError("learn.scale needs a start that is not all zero: no multiple leaves it.")
    return _Scale(on_device(np.zeros((), pattern.dtype)), pattern)


def positive(start: Numbers) -> Any:
    """Learn positive numbers, such as a rate or a mass.

    Args:
        start: Numbers above zero, of any shape.

    Returns:
        A marker, which stands wherever its value may.

    Examples:
        >>> import kalmax as kx
        >>> kx.learn.positive(9.8)
        learn.positive(f32[])
    """
    values = checked_start(start, "learn.positive")
    _refuse_singular(values, "learn.positive")
    return _Positive(_log(values))


def free(start: PyTree) -> Any:
    """Learn values without constraint.

    Args:
        start: An array, or a pytree such as a network, in which every float array is learned. Of a
            Flax network, only the weights are: an NNX module's `Param`s, or the `"params"` of a
            linen `module.bind(variables)`.

    Returns:
        A marker, which stands wherever its value may.

    Examples:
        >>> import kalmax as kx
        >>> kx.learn.free([[1.0, 0.1], [0.0, 1.0]])
        learn.free(f32[2,2])
    """
    start = with_weights_as_leaves(start)
    leaves = jax.tree.leaves(start)
    numbers = all(eqx.is_array_like(leaf) for leaf in leaves)
    if eqx.is_array_like(start) or (isinstance(start, list) and numbers):
        return _Free(checked_start(start, "learn.free"))
    if numbers and isinstance(start, dict | tuple):
        return _Free(jax.tree.map(lambda leaf: checked_start(leaf, "learn.free"), start))
    if not any(map(eqx.is_inexact_array, leaves)):
        raise ValueError(f"learn.free found no float array to learn in {type(start).__name__}.")
    return _Free(start)


def is_marker(node: Any) -> bool:
    return isinstance(node, AbstractMarker)


def is_free(node: Any) -> bool:
    return isinstance(node, _Free)


def resolve(tree: PyTree) -> PyTree:
    """The same tree, with each marker replaced by its plain value.

    Args:
        tree: A model, a marker, or any pytree.

    Returns:
        The tree without markers.

    Examples:
        >>> import kalmax as kx
        >>> sensor = kx.LinearSensor(1, kx.learn.scale(4.0))
        >>> print(kx.learn.resolve(sensor).noise)
        4.0
    """
    return jax.tree.map(lambda x: x.value if is_marker(x) else x, tree, is_leaf=is_marker)


def marked_values(tree: PyTree) -> PyTree:
    """Each marker's learned arrays in the user's units, and None everywhere else."""

    def learned(node: Any, marked: bool = False) -> Any:
        if is_free(node):
            weights = trained_leaves(node.raw, is_marker)
            return jax.tree.map(learned, node.raw, weights, is_leaf=is_marker)
        if is_marker(node):
            return eqx.filter(resolve(node), eqx.is_inexact_array)
        return node if marked and eqx.is_inexact_array(node) else None

    return jax.tree.map(learned, tree, is_leaf=is_marker)


def count_learned(tree: PyTree) -> int:
    """The degrees of freedom of all the markers in a tree."""

    def count(node: Any) -> int:
        if isinstance(node, LogCholesky):
            return len(node.raw) * (len(node.raw) + 1) // 2
        if is_marker(node):
            return sum(map(count, jax.tree.leaves(node.raw, is_leaf=is_marker)))
        return node.size

    return sum(map(count, jax.tree.leaves(partition(tree)[0], is_leaf=is_marker)))


def partition(tree: PyTree) -> tuple[PyTree, PyTree]:
    """Split a tree into what is marked and the rest; `equinox.combine` joins them again.

    Args:
        tree: A model, or any pytree with markers.

    Returns:
        Two trees. The first holds only the unconstrained arrays, so any optimiser may update it.

    Examples:
        >>> import kalmax as kx
        >>> import equinox as eqx
        >>> free, fixed = kx.learn.partition({"q": kx.learn.positive(1.0), "r": 2.0})
        >>> print(free["r"], fixed["r"])
        None 2.0
        >>> print(kx.learn.resolve(eqx.combine(free, fixed))["q"])
        1.0
    """

    def learned(node: Any, marked: bool = False) -> Any:
        if not is_marker(node):
            return marked and eqx.is_inexact_array(node)
        weights = trained_leaves(node.raw, is_marker)
        inside = jax.tree.map(learned, node.raw, weights, is_leaf=is_marker)
        return replaced(jax.tree.map(lambda _: False, node), raw=inside)

    return eqx.partition(tree, jax.tree.map(learned, tree, is_leaf=is_marker))
