"""Flax modules in a model: which of their arrays are weights, and that a call changes none.

A model's function is traced once and run at every row, so any change that it makes to its own
state is lost, or leaks a tracer. Flax is never imported here: if the user has not, there is none.
"""

import contextlib
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
from jaxtyping import PyTree

_CHANGES_STATE = (
    "A Flax module in the model changes its own state when called, as BatchNorm and Dropout do in "
    "training mode. A filter calls it on one state at a time and keeps no such change. "
)
_NNX = _CHANGES_STATE + (
    "Call module.eval() first; its weights are still learned. To train with dropout, pass a key "
    "for each row in inputs=, and write self.dropout(h, rngs=step.u['key'], deterministic=False)."
)
_LINEN = _CHANGES_STATE + (
    "Give BatchNorm use_running_average=True, and Dropout deterministic=True. To train with "
    "dropout, pass a key for each row in inputs=, and write "
    "nn.Dropout(rate, deterministic=False)(h, rng=step.u['key'])."
)
_LINEN_INIT = (
    "A linen module cannot create its variables within a kalmax verb. Make the submodule outside "
    "the model's function, and call it once before the verb, as in `if self.is_initializing(): "
    "net(jnp.zeros(size), kalmax.Step())`."
)
_LINEN_UNBOUND = (
    "A linen module holds no weights of its own. Give the model module.bind(variables), or "
    "kalmax.learn.free of that to learn them."
)
# What to say of each of Flax's own errors.
_ADVICE = {
    "TraceContextError": _NNX,
    "ModifyScopeVariableError": _LINEN,
    "InvalidRngError": _LINEN,
    "CallCompactUnboundModuleError": _LINEN_UNBOUND,
    "CallSetupUnboundModuleError": _LINEN_UNBOUND,
}


class FlaxStateError(ValueError):
    """The call may have left a tracer in the module, so that a second one would hide the cause."""


def _is(node: Any, module: str, kind: str) -> bool:
    return isinstance(node, getattr(sys.modules.get(module), kind, ()))


def _is_variable(node: Any) -> bool:
    return _is(node, "flax.nnx", "Variable")


def _is_param(node: Any) -> bool:
    return _is(node, "flax.nnx", "Param")


def _variables(tree: PyTree) -> list[Any]:
    return [node for node in jax.tree.leaves(tree, is_leaf=_is_variable) if _is_variable(node)]


@jax.tree_util.register_pytree_with_keys_class
class BoundLinen:
    """A linen module with its variables, which unlike `module.bind` shows them as a pytree's leaves."""

    def __init__(self, module: Any, variables: Mapping[str, Any]) -> None:
        self.module, self.variables = module, dict(variables)

    def tree_flatten_with_keys(self) -> tuple[Any, Any]:
        names = tuple(sorted(self.variables))
        children = [(jax.tree_util.DictKey(name), self.variables[name]) for name in names]
        return children, (self.module, names)

    @classmethod
    def tree_unflatten(cls, static: Any, collections: Any) -> "BoundLinen":
        return cls(static[0], dict(zip(static[1], collections, strict=True)))

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.module.apply(self.variables, *arguments, **keywords)

    def __repr__(self) -> str:
        return f"{type(self.module).__name__}.bind(...)"


def with_weights_as_leaves(tree: PyTree) -> PyTree:
    """A tree in which each weight of a Flax module is one leaf, for an optimiser to update."""
    params = [id(node) for node in _variables(tree) if _is_param(node)]
    if len(set(params)) < len(params):
        raise ValueError(
            "This NNX module holds one Param in two places, and learning would untie them. Hold "
            "the shared layer in one attribute, and call that twice."
        )

    def is_linen(node: Any) -> bool:
        return _is(node, "flax.linen", "Module")

    def opened(node: Any) -> Any:
        if is_linen(node) and node.scope is None:
            raise ValueError(_LINEN_UNBOUND)
        return BoundLinen(*node.unbind()) if is_linen(node) else node

    return jax.tree.map(opened, tree) if any(map(is_linen, jax.tree.leaves(tree))) else tree


def trained_leaves(tree: PyTree, is_leaf: Callable[[Any], bool]) -> PyTree:
    """True at each leaf but those that Flax does not train, such as BatchNorm's statistics."""

    def filled(node: Any, value: bool) -> Any:
        return jax.tree.map(lambda _: value, node, is_leaf=is_leaf)

    def is_flax(node: Any) -> bool:
        if _is(node, "flax.nnx", "Module"):
            return any(map(_is_param, _variables(node)))
        collections = isinstance(node, Mapping) and "params" in node and "batch_stats" in node
        return collections or _is_variable(node) or isinstance(node, BoundLinen)

    def weights(node: Any) -> Any:
        if not is_flax(node):
            return True
        if isinstance(node, BoundLinen | Mapping):
            params = [jax.tree_util.DictKey("params")]
            return jax.tree.map_with_path(
                lambda path, _: list(path[:1]) == params, node, is_leaf=is_leaf
            )
        return jax.tree.map(
            lambda x: filled(x, _is_param(x)), node, is_leaf=lambda x: is_leaf(x) or _is_variable(x)
        )

    return jax.tree.map(weights, tree, is_leaf=lambda node: is_leaf(node) or is_flax(node))


def call_unchanged(function: Any, *arguments: Any) -> Any:
    """`function(*arguments)`, or an error if that changes the state of a Flax module."""
    variables = _variables((function, arguments))
    before = jax.tree.leaves(variables)
    try:
        with _watching_linen():
            result = function(*arguments)
    except sys.modules["flax"].errors.FlaxError as error:
        if advice := _ADVICE.get(type(error).__name__):
            raise FlaxStateError(advice) from error
        raise
    if not _are_same(before, jax.tree.leaves(variables)):
        raise FlaxStateError(_NNX)
    return result


def _are_same(before: list[Any], after: list[Any]) -> bool:
    return list(map(id, before)) == list(map(id, after))


@contextlib.contextmanager
def _watching_linen() -> Iterator[None]:
    """A linen module is no pytree, and may be closed over, so it is seen only as it is called."""
    if (linen := sys.modules.get("flax.linen")) is None:
        yield
        return
    seen: dict[int, tuple[Any, list[Any], int]] = {}

    def note(method: Any, arguments: Any, keywords: Any, context: Any) -> Any:
        if (scope := context.module.scope) is not None and id(root := scope.root) not in seen:
            seen[id(root)] = root, jax.tree.leaves(root.variables()), _draws(root.rng_counters)
        return method(*arguments, **keywords)

    with linen.intercept_methods(note):
        yield
    here = sys.modules["flax.core"].Scope({}).trace_level
    for root, arrays, draws in seen.values():
        if root.invalid or root.trace_level == here:  # The function applied or bound it itself.
            continue
        now = jax.tree.leaves(root.variables())
        if len(now) > len(arrays) and root.get_flag("initializing", False):
            raise FlaxStateError(_LINEN_INIT)
        if not _are_same(arrays, now) or _draws(root.rng_counters) != draws:
            raise FlaxStateError(_LINEN)


def _draws(counters: Mapping[Any, Any]) -> int:
    """How many keys a linen scope and those within it have made."""
    return sum(_draws(each) if isinstance(each, Mapping) else each for each in counters.values())


def layer_name(function: Any) -> str | None:
    """The class of a ready layer of Flax or Equinox, which takes an array and no `Step`."""
    kind = type(function.module if isinstance(function, BoundLinen) else function)
    homes = "equinox.nn", "flax.nnx.nn", "flax.nnx.helpers", "flax.linen"
    return kind.__name__ if kind.__module__.startswith(homes) else None
