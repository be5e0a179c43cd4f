"""The values that a model holds: constants, functions of the step, and one value for each row."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree
from typing_extensions import TypeAliasType

from .._checks.arrays import Numbers, as_floats, as_numbers, check_covariances, check_finite, noting
from .._display.reprs import PublicModule
from .._distributions.belief import AbstractBelief
from .._distributions.information import Information
from .._jax.flax_modules import layer_name
from .._jax.masked_gradients import Rowwise, at_row
from .._jax.trees import is_traced
from .._markers.markers import is_marker, resolve
from .laws.gaussian import AbstractSensorNoise


class Step(NamedTuple):
    """What a model function is told about its row.

    Args:
        t: The row's time as given, or seconds from the start for dates. Without `times` it is `k`.
        dt: The time since the row before: 0 at row 0, unless `t0` was given.
        u: This row of the `inputs` pytree.
        k: The row's number, counted from `k0`.

    Examples:
        >>> import kalmax as kx
        >>> kx.Step(t=2.5, dt=0.5)  # for predict and update; other verbs make their own
        Step(t=2.5, dt=0.5, u=None, k=0)
    """

    t: Any = 0.0  # Any, since users write plain numbers here, and their functions read arrays
    dt: Any = 1.0
    u: PyTree = None
    k: Any = 0


class PerRow(PublicModule):
    """A matrix, vector or covariance for each row: an array whose leading axis has length `T`.

    Row `k` belongs to the transition into row `k` and to the measurement at row `k`. What is never
    read may be NaN: the dynamics' row 0 without `t0`, and a sensor's rows where `ys` is missing.

    Args:
        values: The rows' values, stacked; or a `learn` marker of them.

    Examples:
        >>> import kalmax as kx
        >>> sensor = kx.LinearSensor(1, noise=kx.PerRow([1, 1, 25]))  # the last reading is poor
        >>> sensor.noise.values.shape
        (3,)
    """

    values: Float[Array, "T ..."]

    def __init__(self, values: Numbers) -> None:
        self.values = values if is_marker(values) else as_floats(values, "PerRow")  # pyright: ignore
        if resolve(self.values).ndim == 0:
            raise ValueError(
                "PerRow needs a leading axis with one entry for each row; got a scalar."
            )


Value = TypeAliasType("Value", Numbers | PerRow | Callable[[Step], Any])
"""A matrix or vector of a model: a constant, a `PerRow`, or a function of the `Step`."""

Covariance = TypeAliasType("Covariance", Value | AbstractBelief | AbstractSensorNoise)
"""A noise: a `Value` that is a matrix, its diagonal or one variance; or a distribution."""

Inputs: TypeAlias = PyTree
"""Any pytree of arrays, each with a row for each row of the run."""


_Kind = tuple[tuple[int, ...], str]  # the numbers of axes that a value may have, and those in words
_MATRIX = ((0, 2), "a matrix or a scalar")
_VECTOR = ((0, 1), "a vector or a scalar")
_COVARIANCE = ((0, 1, 2), "a matrix, its diagonal or a scalar")


def is_per_row(node: Any) -> bool:
    return isinstance(node, PerRow)


def per_row_values(tree: PyTree) -> dict[str, Any]:
    """Each `PerRow`'s array, by its path."""
    nodes = jax.tree.leaves_with_path(tree, is_leaf=is_per_row)
    return {jax.tree_util.keystr(path): node.values for path, node in nodes if is_per_row(node)}


def with_row_values(tree: PyTree, values: dict[str, Array]) -> PyTree:
    """The tree with each `PerRow` replaced by the array under its path."""
    if not values:
        return tree
    filled = jax.tree.map_with_path(
        lambda path, node: values[jax.tree_util.keystr(path)] if is_per_row(node) else node,
        tree,
        is_leaf=is_per_row,
    )
    return jax.tree.map(
        lambda old, new: Rowwise(new) if callable(old) and per_row_values(old) else new,
        tree,
        filled,
        is_leaf=lambda node: callable(node) or is_per_row(node),
    )


def as_matrix(value: Any, name: str) -> Any:
    """A matrix as a constructor was given it, checked."""
    return _as_value(value, name, _MATRIX)


def as_vector(value: Any, name: str) -> Any:
    """A vector as a constructor was given it, checked."""
    return _as_value(value, name, _VECTOR)


def as_noise(value: Any, name: str, infinite: bool = False) -> Any:
    """A covariance, or a distribution such as a mixture, as a constructor was given it, checked.

    With `infinite`, a variance may be infinite.
    """
    if isinstance(value, AbstractSensorNoise):
        raise TypeError(f"{name} cannot be a {type(value).__name__}, which is for sensors.")
    if isinstance(value, AbstractBelief) and not isinstance(value, Information):
        return value
    return _as_value(value, name, _COVARIANCE, infinite)


def optional(convert: Callable[[Any, str], Any], value: Any, name: str) -> Any:
    return None if value is None else convert(value, name)


def as_function(function: Any, name: str, arguments: str) -> Any:
    """A callable pytree that takes these comma-separated arguments.

    A plain function becomes a pytree without leaves, so that a model passes through `jax.jit`.
    """
    plain = resolve(function)
    if "step" in arguments and (layer := layer_name(plain)):
        given = "step.u" if arguments == "step" else "x"
        raise TypeError(
            f"{name} must take ({arguments}), and a bare {layer} takes an array. Hold it as the "
            f"field `net` of an equinox.Module, or a Flax module, whose __call__(self, {arguments}) "
            f"returns self.net({given}), or jnp.exp of that for a variance."
        )
    if not callable(plain):
        raise TypeError(f"{name} must be a function of ({arguments}); got {type(plain).__name__}.")
    try:
        signature = inspect.signature(plain)
    except (TypeError, ValueError):  # Some built-in callables have no signature to check.
        pass
    else:
        try:
            signature.bind(*arguments.split(","))
        except TypeError:
            given = ", ".join(signature.parameters)
            raise TypeError(f"{name} must take ({arguments}); it takes ({given}).") from None
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(function))
    return jax.tree_util.Partial(function) if is_leaf and jax.tree.leaves(function) else function


def _as_value(value: Any, name: str, kind: _Kind, infinite: bool = False) -> Any:
    if callable(resolve(value)):
        return as_function(value, name, "step")
    if not is_marker(value) and not is_per_row(value):
        value = as_floats(value, name)
    plain = resolve(value)
    array, per_row = (plain.values, True) if is_per_row(plain) else (plain, False)
    _check_rank(array, per_row, kind, name)
    if kind is _COVARIANCE:
        if infinite and not is_traced(array):
            array = without_infinite(np.asarray(array), array.ndim - per_row == 2)
        check_covariances(array, name, per_row)
    elif not per_row:
        check_finite(array, name)
    return value


def _check_rank(array: Array, per_row: bool, kind: _Kind, name: str) -> None:
    (ranks, what), rank = kind, array.ndim - per_row
    if rank not in ranks:
        hint = ""
        if not per_row and rank == max(ranks) + 1:
            hint = " For one value at each row, wrap it in kalmax.PerRow."
        elif kind is _MATRIX and rank == 1:
            hint = " Write one row as [[a, b]], and one column as [[a], [b]]."
        each = "Each row of " if per_row else ""
        raise ValueError(f"{each}{name} must be {what}; got shape {array.shape[per_row:]}.{hint}")


def without_infinite(cov: np.ndarray, matrices: bool) -> Any:
    """Covariances on the host, without the rows and columns of their infinite variances."""
    if not matrices or cov.shape[-1] != cov.shape[-2]:
        return np.where(cov == np.inf, 0, cov)
    infinite = np.diagonal(cov, axis1=-2, axis2=-1) == np.inf
    return np.where(infinite[..., None] | infinite[..., None, :], 0, cov)


def matrix_at(
    value: Any, step: Step, dtype: Any, name: str, shape: tuple[int | None, int | None]
) -> Float[Array, "m n"]:
    """A matrix at one row. None in `shape` stands for any size."""
    matrix = _array_at(value, step, dtype, name, _MATRIX)
    matrix = matrix.reshape(matrix.shape or (1, 1))
    if any(want not in (None, got) for want, got in zip(shape, matrix.shape, strict=True)):
        expected = ", ".join("any" if size is None else str(size) for size in shape)
        raise ValueError(f"{name} must have shape ({expected}); got {matrix.shape}.")
    return matrix


def vector_at(value: Any, step: Step, dtype: Any, name: str, size: int) -> Float[Array, " n"]:
    """A vector at one row."""
    vector = _array_at(value, step, dtype, name, _VECTOR).reshape(-1)
    if len(vector) != size:
        raise ValueError(f"{name} must have {size} elements; got {len(vector)}.")
    return vector


def covariance_at(value: Any, step: Step, dtype: Any, name: str) -> Float[Array, "..."]:
    """A covariance at one row, as a scalar, a diagonal or a matrix."""
    cov = _array_at(value, step, dtype, name, _COVARIANCE)
    if cov.ndim == 2 and cov.shape[0] != cov.shape[1]:
        raise ValueError(f"{name} must be a square matrix; got shape {cov.shape}.")
    return cov


def _array_at(value: Any, step: Step, dtype: Any, name: str, kind: _Kind) -> Array:
    def evaluate(function: Any, step: Step) -> Any:
        with noting(
            f"{name} is called with a kalmax.Step(t, dt, u, k). To use a network, hold it in an "
            "equinox.Module whose __call__(self, step) gives it an array, such as step.u."
        ):
            return as_numbers(function(step), name)

    array = at_row(evaluate, value, step) if callable(value) else as_numbers(value, name)
    array = jax.lax.convert_element_type(array, dtype)
    _check_rank(array, False, kind, name)
    return array
