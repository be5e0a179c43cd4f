"""A warning for inputs that nothing reads. It is no error, since a baseline may ignore them."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._jax.dependence import reached_results
from .._jax.trees import take
from .._markers.markers import resolve
from .._model.dynamics import AbstractDynamics, dynamics_function
from .._model.model import Model, prepared, sensor_label, sensors_of, state_space
from .._model.part import AbstractPart
from .._model.sensors import raw_sensor_function
from .._model.values import Step, per_row_values, with_row_values
from .compiled import compiled
from .method import AbstractMethod
from .run import belief_dtype


def warn_if_unread(
    inputs: PyTree, *models: Model, method: AbstractMethod | None = None, one_row: bool = False
) -> None:
    """`inputs` are as `as_inputs` gives them."""
    if not jax.tree.leaves(inputs) or any(_reads(each, method, inputs, one_row) for each in models):
        return
    warnings.warn(
        "inputs were given, but nothing in the model reads them. Give the dynamics or a sensor "
        "control=, or a function that reads step.u; or leave inputs out.",
        stacklevel=3,
    )


def _reads(model: Model, method: AbstractMethod | None, inputs: PyTree, one_row: bool) -> bool:
    """Most models show it at a glance, and only the others are traced."""
    nodes = jax.tree.leaves((model, method), is_leaf=lambda x: callable(x) or _has_control(x))
    functions = list(filter(callable, nodes))
    if any(map(_has_control, nodes)) or any(map(_names_inputs, functions)):
        return True
    if not functions:
        return False
    if any(map(_is_shaped, jax.tree.leaves((model, method), is_leaf=_is_shaped))):
        return True  # Such dynamics are not one function, so they are trusted.
    # Only dynamics and sensors are traced. Any other function, such as a sampler, is trusted.
    nodes = jax.tree.leaves((model, method), is_leaf=lambda x: callable(x) or _is_part(x))
    return any(map(callable, nodes)) or _trace_reads(model, method, inputs, one_row)


def _is_part(node: Any) -> bool:
    return isinstance(node, AbstractPart)


def _is_shaped(node: Any) -> bool:
    return isinstance(node, AbstractDynamics) and hasattr(node, "shaping")


def _has_control(node: Any) -> bool:
    return _is_part(node) and getattr(node, "control", None) is not None


def _names_inputs(function: Any) -> bool:
    function = getattr(function, "func", function)
    code = getattr(function, "__code__", None) or getattr(function.__call__, "__code__", None)
    return code is not None and "u" in code.co_names


@compiled
def _trace_reads(
    model: Model, method: AbstractMethod | None, inputs: PyTree, one_row: bool
) -> bool:
    dtype = belief_dtype(model.prior)
    parts = prepared(resolve((model, method)), dtype, None)[0]
    model, method = with_row_values(parts, take(per_row_values(parts), 0))
    x = model.prior.mean.astype(dtype)
    space = state_space(model)
    modes = jax.tree.leaves(method, is_leaf=_is_part)
    dynamics = [model.dynamics, *(each for each in modes if isinstance(each, AbstractDynamics))]

    def evaluated(u: PyTree) -> list[Array]:
        step = Step(jnp.ones((), dtype), jnp.ones((), dtype), u, jnp.int32(1))
        functions = [dynamics_function(each, step, x, space) for each in dynamics]
        for name, sensor in sensors_of(model).items():
            functions.append(raw_sensor_function(sensor, sensor_label(model, name), step, x, space))
        return jax.tree.leaves([(f.noiseless(x), f.added, f.inner, f.law) for f in functions])

    closed = jax.make_jaxpr(evaluated)(inputs if one_row else take(inputs, 0))
    return any(reached_results(closed.jaxpr, [True] * len(closed.in_avals)))
