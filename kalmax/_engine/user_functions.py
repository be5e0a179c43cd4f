"""A user's functions, taken out of a verb's arguments and traced apart from it.

What is left of the arguments is their outline, in which a `StandIn` has each function's place. The
verb is compiled for an outline and the programs of the calls that it makes, and the numbers in
those programs are among its arguments. So it never depends on which function object it was given.
"""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jax.sharding import Mesh
from jaxtyping import PyTree

from .._data.frames import call_with_inputs
from .._failures.status import on_trial
from .._jax.flax_modules import BoundLinen, call_unchanged
from .._jax.indices import with_checked_indices
from .._jax.programs import Program, token
from .._markers.markers import is_marker
from .._model.values import Step, is_per_row

_ARRAYS = jax.Array, np.ndarray, np.generic
_SOLVERS = "diffrax", "lineax", "optax", "optimistix"


class Skeleton(NamedTuple):
    """All of a tree but its arrays."""

    structure: Any
    static: tuple[Any, ...]  # None in place of each array

    def filled(self, arrays: list[Any]) -> PyTree:
        rest = iter(arrays)
        return self.structure.unflatten([next(rest) if x is None else x for x in self.static])


def split(tree: PyTree, kinds: Any = _ARRAYS) -> tuple[Skeleton, list[Any]]:
    leaves, structure = jax.tree.flatten(tree)
    static = tuple([None if isinstance(leaf, kinds) else leaf for leaf in leaves])
    arrays = [leaf for leaf, fixed in zip(leaves, static, strict=True) if fixed is None]
    return Skeleton(structure, static), arrays


@functools.lru_cache(maxsize=1024)
def _package(kind: type) -> str:
    """Where a class is from. One built on a solver's class counts as a solver."""
    packages = [base.__module__.partition(".")[0] for base in kind.__mro__]
    return next((name for name in packages if name in _SOLVERS), packages[0])


def _is_solver(node: Any) -> bool:
    """An optimiser's state is no solver: it is shaped like the model, functions and all."""
    package = _package(type(node))
    return package in _SOLVERS and (package != "optax" or hasattr(node, "update"))


def _is_users(node: Any) -> bool:
    """Whether this is a function that may read anything, unlike those of the ready models."""
    if isinstance(node, BoundLinen):
        return True
    if (
        not callable(node)
        or isinstance(node, type | Mesh)
        or _package(type(node)) in ("kalmax", *_SOLVERS)
    ):
        return False
    partial: Any = node
    if type(node) is jax.tree_util.Partial and not partial.args and not partial.keywords:
        node = partial.func
    ours = str(getattr(node, "__module__", "")).startswith("kalmax.")
    return not (ours and getattr(node, "__closure__", True) is None)


def _stops(node: Any) -> bool:
    return _is_users(node) or _is_solver(node)


@dataclasses.dataclass(frozen=True)
class _Slot:
    """Stands for a leaf that is no array: a bare function, or a setting of a module."""

    index: int
    scope: Any = None

    def __call__(self, *arguments: Any) -> Any:
        return self.scope.call(self, arguments)


@jax.tree_util.register_pytree_node_class
class StandIn:
    """Stands for a callable pytree. Its arrays, markers and `PerRow`s stay in view."""

    def __init__(self, index: int, scope: Any, parts: Any) -> None:
        self.index, self.scope, self.parts = index, scope, parts

    def tree_flatten(self) -> tuple[Any, Any]:
        return self.parts, (self.index, self.scope)

    @classmethod
    def tree_unflatten(cls, static: Any, parts: Any) -> "StandIn":
        return cls(static[0], static[1], tuple(parts))

    def __call__(self, *arguments: Any) -> Any:
        return self.scope.call(self, arguments)


def _stands_in(node: Any) -> bool:
    return isinstance(node, StandIn | _Slot)


def holds_stand_ins(tree: PyTree) -> bool:
    return any(map(_stands_in, jax.tree.leaves(tree, is_leaf=_stands_in)))


def is_surveyed(tree: PyTree) -> bool:
    """Whether this trace only learns which calls are made, so that its results may be anything."""
    nodes = jax.tree.leaves(tree, is_leaf=_stands_in)
    return any(_stands_in(node) and isinstance(node.scope, Survey) for node in nodes)


def moved(tree: PyTree, old: Any, new: Any) -> PyTree:
    """The tree with the stand-ins of one scope given to another. None is no scope."""

    def move(node: Any) -> Any:
        if not _stands_in(node) or node.scope is not old:
            return node
        if isinstance(node, _Slot):
            return _Slot(node.index, new)
        return StandIn(node.index, new, moved(node.parts, old, new))

    return jax.tree.map(move, tree, is_leaf=_stands_in)


class Functions:
    """What was taken out of a tree to leave its outline."""

    def __init__(self, tree: PyTree) -> None:
        self.originals: list[Any] = []
        self.shells: list[Any] = []
        self.leaves: list[Any] = []
        self.outline = self._outline(tree)

    def _outline(self, tree: PyTree) -> PyTree:
        nodes, structure = jax.tree.flatten(tree, is_leaf=_stops)
        for i, node in enumerate(nodes):
            if _is_users(node):
                self.originals.append(node)
                nodes[i] = self._taken(node)
        return structure.unflatten(nodes)

    def _taken(self, node: Any) -> Any:
        if node is None or isinstance(node, _ARRAYS):
            return node
        if _stays(node):
            return self._outline(node)
        parts, shell = jax.tree.flatten(node, is_leaf=_stays)
        if parts and parts[0] is node:
            self.leaves.append(node)
            return _Slot(len(self.leaves) - 1)
        # The halves of a partitioned tree share their shells, so that they can still be combined.
        if shell not in self.shells:
            self.shells.append(shell)
        return StandIn(self.shells.index(shell), None, tuple(map(self._taken, parts)))

    def restored(self, tree: PyTree, scope: Any = None) -> PyTree:
        """A tree with the functions in place of their stand-ins."""

        def restore(node: Any) -> Any:
            if not _stands_in(node) or node.scope is not scope:
                return node
            if isinstance(node, _Slot):
                return self.leaves[node.index]
            return self.shells[node.index].unflatten(self.restored(node.parts, scope))

        return jax.tree.map(restore, tree, is_leaf=_stands_in)

    @property
    def identity(self) -> Hashable:
        """Equal only for the very same functions."""
        leaves = (x if isinstance(x, Hashable) else object() for x in self.leaves)
        return tuple(self.shells), tuple(leaves)


def _stays(node: Any) -> bool:
    return node is None or is_marker(node) or is_per_row(node)


class Call(NamedTuple):
    """A stand-in and its arguments, without their numbers."""

    skeleton: Skeleton
    types: tuple[Any, ...]
    on_trial: bool


Plan = dict[Call, "Plan"]
"""The calls that a verb makes; with each, the calls that it makes of any functions in its result."""


class Traced(NamedTuple):
    """One call's program. It gives the result's arrays, and the numbers for the result's own calls."""

    program: Program
    result: Skeleton
    layout: Any  # of the program's outputs
    inner: dict[Call, "Traced"]
    fingerprint: Hashable


def traced(functions: Functions, plan: Plan) -> tuple[dict[Call, Traced], list[list[Any]]]:
    """Each call's program and numbers, as they are now."""
    pairs = [_trace(functions, call, inner) for call, inner in plan.items()]
    return {call: pair[0] for call, pair in zip(plan, pairs, strict=True)}, [p[1] for p in pairs]


def fingerprint(programs: dict[Call, Traced]) -> Hashable:
    return tuple((call, each.fingerprint) for call, each in programs.items())


def _called(function: Any, arguments: tuple[Any, ...]) -> Any:
    return call_with_inputs(functools.partial(call_unchanged, function), *arguments)


def _trace(functions: Functions, call: Call, plan: Plan) -> tuple[Traced, list[Any]]:
    found = []

    def run(*given: Any) -> Any:  # It is new each time, so JAX has no trace of it to reuse.
        function, arguments = functions.restored(call.skeleton.filled(list(given)))
        made = Functions(_called(function, arguments))
        # A model's Python numbers are settings, but those of any other result are values.
        is_model = isinstance(made.outline, eqx.Module)
        skeleton, arrays = split(made.outline, _ARRAYS if is_model else (*_ARRAYS, float, int))
        inner, numbers = traced(made, plan)
        found.extend([skeleton, inner, is_model])
        return arrays, numbers

    with on_trial(call.on_trial):
        closed, shapes = jax.make_jaxpr(run, return_shape=True)(*call.types)
    skeleton, inner, is_model = found
    if not is_model:
        closed = with_checked_indices(closed, _varying(call.skeleton.filled(list(call.types))))
    program, numbers = Program.of(closed)
    layout = jax.tree.structure(shapes)
    static = tuple(
        x if callable(x) and isinstance(x, Hashable) else token(x) for x in skeleton.static
    )
    opaque = program.fingerprint.opaque or any(t.program.fingerprint.opaque for t in inner.values())
    parts = program.fingerprint.parts, skeleton.structure, static, layout, fingerprint(inner)
    return Traced(program, skeleton, layout, inner, (parts, opaque and functions.identity)), numbers


def _varying(arguments: PyTree) -> list[bool]:
    """For each array among a call's arguments, whether it is a float from outside the step."""
    flags = []
    for node in jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, Step)):
        types = [x for x in jax.tree.leaves(node) if isinstance(x, jax.ShapeDtypeStruct)]
        own = not isinstance(node, Step)
        flags += [own and jnp.issubdtype(x.dtype, jnp.inexact) for x in types]
    return flags


class _Checked(eqx.Module):
    """A function that has no stand-in, with its indices checked as a stand-in's are."""

    function: Any

    def __call__(self, *arguments: Any) -> Any:
        skeleton, arrays = split(arguments)
        types = list(map(type_of, arrays))
        results = []

        def run(*given: Any) -> list[Any]:
            result, outputs = split(_called(self.function, skeleton.filled(list(given))))
            results.append(result)
            return outputs

        closed = jax.make_jaxpr(run)(*types)
        checked = with_checked_indices(closed, _varying(skeleton.filled(types)))
        if checked is closed:
            return _called(self.function, arguments)
        return results[0].filled(jaxpr_as_fun(checked)(*arrays))


def with_checked_functions(tree: PyTree) -> PyTree:
    """The tree, in which a bad index gives NaN even outside a `compiled` verb, as in `Live`."""
    return jax.tree.map(lambda x: _Checked(x) if _is_users(x) else x, tree, is_leaf=_stops)


class Scope:
    """Answers the stand-ins' calls during one trace of a verb."""

    def __init__(self, programs: dict[Call, Traced], numbers: list[Any]) -> None:
        self.programs, self.numbers = programs, dict(zip(programs, numbers, strict=True))

    def call(self, function: Any, arguments: tuple[Any, ...]) -> Any:
        call, arrays = _call_of(self, function, arguments)
        if call not in self.programs:
            raise Unforeseen
        each = self.programs[call]
        arrays, numbers = each.layout.unflatten(each.program.run(self.numbers[call], arrays))
        return moved(each.result.filled(arrays), None, Scope(each.inner, numbers))


class Survey:
    """Notes the stand-ins' calls in a plan, and passes them on to the functions themselves."""

    def __init__(self, functions: Functions, plan: Plan) -> None:
        self.functions, self.plan = functions, plan

    def call(self, function: Any, arguments: tuple[Any, ...]) -> Any:
        inner = self.plan.setdefault(_call_of(self, function, arguments)[0], {})
        function, arguments = self.functions.restored((function, arguments), self)
        made = Functions(_called(function, arguments))
        return moved(made.outline, None, Survey(made, inner))


class Unforeseen(BaseException):
    """The verb made a call that is not in its plan. No handler of errors may catch this."""


def _call_of(scope: Any, function: Any, arguments: Any) -> tuple[Call, list[Any]]:
    skeleton, arrays = split(moved((function, arguments), scope, None))
    return Call(skeleton, tuple(map(type_of, arrays)), on_trial.value), arrays


def type_of(array: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(array)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)
