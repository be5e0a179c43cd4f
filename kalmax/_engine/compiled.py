"""How a verb is compiled, so that it computes what its arguments mean now.

`jit` would remember a user's function by its identity, and miss a change in what it closes over.
So a verb that is given functions takes three steps:

1. Survey, once for each kind of arguments: trace the verb, to learn which calls it makes of them.
2. Read, each time: trace those calls alone, which gives their programs and the numbers in those.
3. Run the code that was compiled for those programs, with the numbers among its arguments.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import AbstractMesh
from jaxtyping import Array, PyTree

from .._failures.status import on_trial
from .._jax.closures import snapshot
from .._jax.flax_modules import FlaxStateError
from .._jax.trees import Skeleton, is_traced, split
from .devices import with_automatic_axes
from .failed_members import without_failed_members
from .user_functions import (
    CallPlan,
    Calls,
    Functions,
    Survey,
    UnplannedCall,
    holds_placeholders,
    rescoped,
)

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_Programs = tuple[Calls, list[PyTree]]

_REMEMBERED = 256  # kinds of argument, for each verb

_readings: ContextVar[dict[Hashable, _Programs | None] | None] = ContextVar(
    "readings", default=None
)
_raises: ContextVar[bool] = ContextVar("raises", default=False)


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`jit` for a function whose arguments may hold a user's functions.

    Within, those are placeholders that close over traced numbers, so code that a derivative rule runs
    later must go through `closure_convert`.
    """
    untyped: Callable[..., PyTree] = function
    plain: dict[Skeleton, bool] = {}  # arguments that hold none of a user's functions
    readers: dict[Hashable, _Reader] = {}

    def run(
        skeleton: Skeleton, calls: Calls | Survey | None, arrays: list[Array], numbers: list[PyTree]
    ) -> _Packed:
        scope = calls.scope(numbers) if isinstance(calls, Calls) else calls
        arguments, keywords = rescoped(skeleton.filled(arrays), None, scope)
        with raising(True):  # A verb answers for the failures of the verbs within it.
            result = untyped(*arguments, **keywords)
        return _Packed.of(rescoped(result, scope, None))

    def run_dropping_failures(skeleton: Skeleton, calls: Calls | None, *operands: Any) -> _Packed:
        bound = functools.partial(jitted, skeleton, calls)
        return without_failed_members(bound, _Packed.tree, *operands)

    run.__name__ = run_dropping_failures.__name__ = function.__name__
    jitted = jax.jit(run, static_argnums=(0, 1))
    jitted_dropping_failures = jax.jit(run_dropping_failures, static_argnums=(0, 1))

    def jitted_for(*operands: PyTree) -> Callable[..., _Packed]:
        return jitted_dropping_failures if not _raises.get() and is_traced(operands) else jitted

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        tree = arguments, keywords
        skeleton, arrays = split(tree)
        mesh = _explicit_mesh(arrays)
        if mesh is not None:

            def sharded(arrays: list[Array]) -> _Packed:
                arguments, keywords = skeleton.filled(arrays)
                return _Packed.of(call(*arguments, **keywords))

            return with_automatic_axes(sharded, arrays, mesh).tree()
        if skeleton in plain:
            return jitted_for(arrays)(skeleton, None, arrays, []).tree()

        # A verb within another verb is compiled as a part of that one.
        if not holds_placeholders(tree) and not jax.config.jax_disable_jit:  # pyright: ignore
            functions = Functions(tree)
            if not functions.originals:
                _remember(plain, skeleton, True)
                return jitted_for(arrays)(skeleton, None, arrays, []).tree()
            outline, values = split(functions.outline)
            types = [(x.shape, x.dtype, getattr(x, "weak_type", False)) for x in values]
            kind = outline, tuple(types), on_trial.value
            reader = readers.get(kind)
            reading = None if reader is None else reader.read(functions)
            if reading is None:
                survey = Survey(functions, {})
                jax.make_jaxpr(functools.partial(run, outline, survey))(values, [])
                if reader is None or reader.plan != survey.plan:
                    reader = _Reader(survey.plan)
                    _remember(readers, kind, reader)
                reading = reader.read(functions, surveyed=True)
            if reading is not None:
                calls, numbers = reading
                with contextlib.suppress(UnplannedCall):
                    packed = jitted_for(values, numbers)(outline, calls, values, numbers)
                    return functions.restored(packed.tree()) if packed.is_outline else packed.tree()
            readers.pop(kind, None)
        return jax.jit(functools.partial(run, skeleton, None))(arrays, []).tree()

    return call


def reading_once() -> contextlib.AbstractContextManager[None]:
    """Within this, the user's functions are taken not to change. It is for a verb that loops."""
    return _setting(_readings, {} if _readings.get() is None else _readings.get())


def raising(throw: bool) -> contextlib.AbstractContextManager[None]:
    """Within this, if `throw` is set, no failure is kept out of a gradient: it will be raised."""
    return _setting(_raises, throw)


@contextlib.contextmanager
def _setting(variable: ContextVar[Result], value: Result) -> Iterator[None]:
    before = variable.set(value)
    try:
        yield
    finally:
        variable.reset(before)


class _Reader:
    """Traces the calls of a plan, unless the functions are sure to be as they were the last time."""

    def __init__(self, plan: CallPlan) -> None:
        self.plan = plan
        # What the calls return decides which calls come next. These are known to suit the plan.
        self.result_types: dict[Hashable, bool] = {}
        self.last: tuple[list[Hashable], _Programs] | None = None

    def read(self, functions: Functions, surveyed: bool = False) -> _Programs | None:
        """The calls' programs and their numbers. None if the plan does not suit these functions."""
        readings = _readings.get()
        if readings is None:
            return self._read(functions, surveyed)
        key = self, functions.identity
        if readings.get(key) is None:
            readings[key] = self._read(functions, surveyed)
        return readings[key]

    def _read(self, functions: Functions, surveyed: bool) -> _Programs | None:
        now = snapshot(functions.originals)
        last = self.last
        if last is not None and now == last[0]:
            return last[1]
        try:
            calls, numbers = Calls.traced(functions, self.plan)
        except FlaxStateError:
            raise
        except Exception:
            # The plan may be another function's, whose arguments this one may refuse in any way.
            # Nothing is hidden: the verb goes on to make its true calls, and a true fault raises there.
            return None
        if surveyed:
            _remember(self.result_types, calls.result_types, True)
        elif calls.result_types not in self.result_types:
            return None
        if now is not None and not is_traced(numbers):
            self.last = now, (calls, numbers)
        return calls, numbers


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class _Packed:
    """Any tree, in a form that `jit` can return."""

    arrays: list[Array]
    skeleton: Skeleton = dataclasses.field(metadata={"static": True})
    is_outline: bool = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(tree: PyTree) -> "_Packed":
        skeleton, arrays = split(tree)
        return _Packed(arrays, skeleton, holds_placeholders(tree))

    def tree(self) -> PyTree:
        return self.skeleton.filled(self.arrays)


def _explicit_mesh(arrays: list[Array]) -> AbstractMesh | None:
    """The mesh that is set, or else that of these arrays, if any of its axes is explicit."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        meshes = (jax.typeof(x).sharding.mesh for x in arrays if isinstance(x, jax.Array))
        return next((mesh for mesh in meshes if mesh.explicit_axes), None)
    return mesh if mesh.explicit_axes else None


def _remember(memory: dict[Any, Result], key: Hashable, value: Result) -> None:
    memory[key] = value
    if len(memory) > _REMEMBERED:
        memory.pop(next(iter(memory)), None)
