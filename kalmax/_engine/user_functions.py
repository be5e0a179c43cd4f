"""A user's functions, taken out of a verb's arguments and traced apart from it.

What is left of the arguments is their outline, in which a placeholder has each function's place. The
verb is compiled for an outline and the programs of the calls that it makes, and the numbers in
those programs are among its arguments. So it never depends on which function object it was given.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from .._data.frames import NamedInputs, call_with_inputs
from .._failures.status import on_trial
from .._jax.flax_modules import BoundLinen
from .._jax.indices import with_checked_indices
from .._jax.programs import fingerprint, token, with_numbers_lifted
from .._jax.traces import keeping_state
from .._jax.trees import ARRAYS, Skeleton, split
from .._markers.markers import is_marker
from .._model.values import Step, is_per_row

_SOLVERS = "diffrax", "lineax", "optax", "optimistix"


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
class _LeafPlaceholder:
    """Stands for a leaf that is no array: a bare function, or a setting of a module."""

    index: int
    scope: Any = None  # what answers its calls: a `Survey` or a `_Scope`

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.scope.call(self, arguments)


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["parts"], meta_fields=["index", "scope"]
)
@dataclasses.dataclass(eq=False)
class _TreePlaceholder:
    """Stands for a callable pytree. Its arrays, markers and `PerRow`s stay in view."""

    index: int
    scope: Any
    parts: tuple[PyTree, ...]

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.scope.call(self, arguments)


def _is_placeholder(node: Any) -> bool:
    return isinstance(node, _TreePlaceholder | _LeafPlaceholder)


def holds_placeholders(tree: PyTree) -> bool:
    return any(map(_is_placeholder, jax.tree.leaves(tree, is_leaf=_is_placeholder)))


def is_surveyed(tree: PyTree) -> bool:
    """Whether this trace only learns which calls are made, so that its results may be anything."""
    nodes = jax.tree.leaves(tree, is_leaf=_is_placeholder)
    return any(_is_placeholder(node) and isinstance(node.scope, Survey) for node in nodes)


def rescoped(tree: PyTree, old: "Survey | _Scope | None", new: "Survey | _Scope | None") -> PyTree:
    """The tree with the placeholders of one scope given to another. None is no scope."""
    if old is new:
        return tree

    def move(node: Any) -> Any:
        if not _is_placeholder(node) or node.scope is not old:
            return node
        if isinstance(node, _LeafPlaceholder):
            return _LeafPlaceholder(node.index, new)
        return _TreePlaceholder(node.index, new, rescoped(node.parts, old, new))

    return jax.tree.map(move, tree, is_leaf=_is_placeholder)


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
                nodes[i] = self._replaced(node)
        return structure.unflatten(nodes)

    def _replaced(self, node: Any) -> Any:
        if node is None or isinstance(node, ARRAYS):
            return node
        if _stays(node):
            return self._outline(node)
        parts, shell = jax.tree.flatten(node, is_leaf=_stays)
        if parts and parts[0] is node:
            self.leaves.append(node)
            return _LeafPlaceholder(len(self.leaves) - 1)
        # The halves of a partitioned tree share their shells, so that they can still be combined.
        if shell not in self.shells:
            self.shells.append(shell)
        return _TreePlaceholder(self.shells.index(shell), None, tuple(map(self._replaced, parts)))

    def restored(self, tree: PyTree, scope: Any = None) -> PyTree:
        """A tree with the functions in place of their placeholders."""

        def restore(node: Any) -> Any:
            if not _is_placeholder(node) or node.scope is not scope:
                return node
            if isinstance(node, _LeafPlaceholder):
                return self.leaves[node.index]
            return self.shells[node.index].unflatten(self.restored(node.parts, scope))

        return jax.tree.map(restore, tree, is_leaf=_is_placeholder)

    @property
    def identity(self) -> Hashable:
        """Equal only for the very same functions."""
        leaves = (x if isinstance(x, Hashable) else object() for x in self.leaves)
        return tuple(self.shells), tuple(leaves)


def _stays(node: Any) -> bool:
    return node is None or is_marker(node) or is_per_row(node)


class Call(NamedTuple):
    """A placeholder and its arguments, without their numbers."""

    skeleton: Skeleton
    types: tuple[Any, ...]
    on_trial: bool


CallPlan = dict[Call, "CallPlan"]
"""The calls that a verb makes; with each, the calls that it makes of any functions in its result."""


class Survey:
    """Notes the placeholders' calls in a plan, and passes them on to the functions themselves."""

    def __init__(self, functions: Functions, plan: CallPlan) -> None:
        self.functions = functions
        self.plan = plan

    def call(self, placeholder: PyTree, arguments: tuple[PyTree, ...]) -> PyTree:
        inner = self.plan.setdefault(_call_of(self, placeholder, arguments)[0], {})
        function, arguments = self.functions.restored((placeholder, arguments), self)
        made = Functions(_adapted(function, arguments)(*arguments))
        return rescoped(made.outline, None, Survey(made, inner))


class _TracedCall(NamedTuple):
    """One call's program. It gives the result's arrays, and the numbers for the result's own calls."""

    jaxpr: Jaxpr
    layout: Any  # the tree structure of the program's outputs
    result: Skeleton
    inner: "Calls"


class Calls:
    """The programs of a plan's calls. Two are equal, for `jit` too, if they compute the same."""

    def __init__(
        self, programs: dict[Call, _TracedCall], result_types: Hashable, key: Hashable, opaque: bool
    ) -> None:
        self.programs = programs
        self.result_types = result_types
        self.key = key
        self.opaque = opaque
        self.hash = hash(key)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Calls) and self.key == other.key)

    @staticmethod
    def traced(functions: Functions, plan: CallPlan) -> tuple["Calls", list[PyTree]]:
        """The calls as they are now, and each one's numbers."""
        programs = {}
        numbers = []
        types = []
        key = []
        opaque = False
        for call, inner in plan.items():
            each, own = _trace(functions, call, inner)
            programs[call] = each
            numbers.append(own)
            found = fingerprint(each.jaxpr)
            opaque |= found.opaque or each.inner.opaque
            settings = tuple(map(_setting_token, each.result.static))
            result = each.result.structure, settings
            outputs = each.layout.unflatten([var.aval for var in each.jaxpr.outvars])[0]
            types.append((result, tuple(outputs), each.inner.result_types))
            key.append((call, found.parts, result, each.layout, each.inner.key))
        # What a trace does not show, such as a callback, is known by the function that holds it.
        identity = functions.identity if opaque else None
        return Calls(programs, tuple(types), (tuple(key), identity), opaque), numbers

    def scope(self, numbers: list[PyTree]) -> "_Scope":
        return _Scope(self.programs, dict(zip(self.programs, numbers, strict=True)))


@dataclasses.dataclass(eq=False)
class _Scope:
    """Answers the placeholders' calls from their programs, during one trace of a verb."""

    programs: dict[Call, _TracedCall]
    numbers: dict[Call, list[Array]]

    def call(self, placeholder: PyTree, arguments: tuple[PyTree, ...]) -> PyTree:
        call, arrays = _call_of(self, placeholder, arguments)
        if call not in self.programs:
            raise UnplannedCall
        each = self.programs[call]
        outputs = jaxpr_as_fun(ClosedJaxpr(each.jaxpr, list(self.numbers[call])))(*arrays)
        arrays, numbers = each.layout.unflatten(outputs)
        return rescoped(each.result.filled(arrays), None, each.inner.scope(numbers))


class UnplannedCall(BaseException):
    """The verb made a call that is not in its plan. No handler of errors may catch this."""


def _call_of(scope: Survey | _Scope, *parts: PyTree) -> tuple[Call, list[Array]]:
    skeleton, arrays = split(rescoped(parts, scope, None))
    return Call(skeleton, tuple(map(_type_of, arrays)), on_trial.value), arrays


def _type_of(array: Array) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(array)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _setting_token(value: object) -> Hashable:
    return value if callable(value) and isinstance(value, Hashable) else token(value)


def _adapted(function: Callable[..., PyTree], arguments: PyTree) -> Callable[..., PyTree]:
    """The function, wrapped only where Flax or a frame of inputs needs it."""
    function = keeping_state(function)
    nodes = jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, NamedInputs))
    if any(isinstance(node, NamedInputs) for node in nodes):
        return functools.partial(call_with_inputs, function)
    return function


def _trace(functions: Functions, call: Call, plan: CallPlan) -> tuple[_TracedCall, list[Array]]:
    found = []

    def run(*given: Array) -> PyTree:  # It is new each time, so JAX has no trace of it to reuse.
        function, arguments = functions.restored(call.skeleton.filled(list(given)))
        made = Functions(_adapted(function, arguments)(*arguments))
        # A model's Python numbers are settings, but those of any other result are values.
        is_model = isinstance(made.outline, eqx.Module)
        skeleton, arrays = split(made.outline, ARRAYS if is_model else (*ARRAYS, float, int))
        inner, numbers = Calls.traced(made, plan)
        found.extend([skeleton, inner, is_model])
        return arrays, numbers

    with on_trial(call.on_trial):
        closed, shapes = jax.make_jaxpr(run, return_shape=True)(*call.types)
    skeleton, inner, is_model = found
    if not is_model:
        closed = with_checked_indices(closed, _varying(call.skeleton.filled(list(call.types))))
    jaxpr, numbers = with_numbers_lifted(closed)
    return _TracedCall(jaxpr, jax.tree.structure(shapes), skeleton, inner), numbers


def _varying(arguments: PyTree) -> list[bool]:
    """For each array among a call's arguments, whether it is a float from outside the step."""
    flags = []
    for node in jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, Step)):
        types = [x for x in jax.tree.leaves(node) if isinstance(x, jax.ShapeDtypeStruct)]
        own = not isinstance(node, Step)
        flags += [own and jnp.issubdtype(x.dtype, jnp.inexact) for x in types]
    return flags


class _Checked(eqx.Module):
    """A function that has no placeholder, with its indices checked as a placeholder's are."""

    function: Any

    def __call__(self, *arguments: Any) -> Any:
        skeleton, arrays = split(arguments)
        types = list(map(_type_of, arrays))
        function = _adapted(self.function, arguments)
        results = []

        def run(*given: Any) -> list[Any]:
            result, outputs = split(function(*skeleton.filled(list(given))))
            results.append(result)
            return outputs

        closed = jax.make_jaxpr(run)(*types)
        checked = with_checked_indices(closed, _varying(skeleton.filled(types)))
        if checked is closed:
            return function(*arguments)
        return results[0].filled(jaxpr_as_fun(checked)(*arrays))


def with_checked_functions(tree: PyTree) -> PyTree:
    """The tree, in which a bad index gives NaN even outside a `compiled` verb, as in `Live`."""
    return jax.tree.map(lambda x: _Checked(x) if _is_users(x) else x, tree, is_leaf=_stops)
