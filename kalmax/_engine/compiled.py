"""How a verb is compiled, so that it computes what its arguments mean now."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import jax

from .._jax.flax_modules import FlaxStateError
from .._jax.meshes import automatically, explicit_mesh
from .._jax.snapshots import snapshot
from .._jax.trees import is_traced
from .failed_members import without_failed_members
from .user_functions import (
    Functions,
    Plan,
    Scope,
    Skeleton,
    Survey,
    Unforeseen,
    fingerprint,
    holds_stand_ins,
    moved,
    split,
    traced,
)

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_REMEMBERED = 256  # kinds of argument, for each verb

_readings: ContextVar[dict[Hashable, Any] | None] = ContextVar("readings", default=None)
_raises: ContextVar[bool] = ContextVar("raises", default=False)


@contextlib.contextmanager
def _setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    before = variable.set(value)
    try:
        yield
    finally:
        variable.reset(before)


def reading_once() -> contextlib.AbstractContextManager[None]:
    """Within this, the user's functions are taken not to change. It is for a verb that loops."""
    return _setting(_readings, {} if _readings.get() is None else _readings.get())


def raising(throw: bool) -> contextlib.AbstractContextManager[None]:
    """Within this, if `throw` is set, no failure is kept out of a gradient: it will be raised."""
    return _setting(_raises, throw)


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`jit` for a function whose arguments may hold a user's functions.

    Those are read anew at each call. Within, they are stand-ins that close over traced numbers, so
    code that a derivative rule runs later must go through `closure_convert`.
    """
    core = _Core(function)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        return core((arguments, keywords))

    return call


@jax.tree_util.register_static
class _Static:
    """A value that passes through `jit` as it is. `extra` takes no part in its equality."""

    def __init__(self, value: Any, extra: Any = None) -> None:
        self.value, self.extra, self.hash = value, extra, hash(value)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Static) and self.value == other.value)


def _packed(result: Any) -> tuple[list[Any], _Static]:
    skeleton, arrays = split(result)
    return arrays, _Static(skeleton, holds_stand_ins(result))


def _unpacked(packed: tuple[list[Any], _Static]) -> Any:
    return packed[1].value.filled(packed[0])


class _Reader:
    """Traces the calls of a plan, unless the functions are sure to be as they were the last time."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.last = plan, (None, None)

    def read(self, functions: Functions) -> tuple[_Static, list[Any]]:
        """The programs, and their numbers."""
        if (readings := _readings.get()) is None:
            return self._read(functions)
        if (key := (self, functions.identity)) not in readings:
            readings[key] = self._read(functions)
        return readings[key]

    def _read(self, functions: Functions) -> Any:
        now, (then, reading) = snapshot(functions.originals), self.last
        if now is None or now != then:
            programs, numbers = traced(functions, self.plan)
            reading = _Static(fingerprint(programs), programs), numbers
            if now is not None and not is_traced(numbers):
                self.last = now, reading
        return reading


class _Core:
    def __init__(self, function: Callable[..., Any]) -> None:
        def run(skeleton: Skeleton, programs: Any, arrays: list[Any], numbers: list[Any]) -> Any:
            scope = None if programs is None else Scope(programs.extra, numbers)
            return _packed(moved(self._apply(skeleton.filled(arrays), scope), scope, None))

        def run_sparing(skeleton: Skeleton, programs: Any, *operands: Any) -> Any:
            bound = functools.partial(self.run, skeleton, programs)
            return without_failed_members(bound, _unpacked, *operands)

        run.__name__ = run_sparing.__name__ = function.__name__
        self.function = function
        self.run = jax.jit(run, static_argnums=(0, 1))
        self.run_sparing = jax.jit(run_sparing, static_argnums=(0, 1))
        self.plain: dict[Skeleton, bool] = {}  # those that hold none of a user's functions
        self.readers: dict[Hashable, _Reader] = {}

    def __call__(self, tree: Any) -> Any:
        skeleton, arrays = split(tree)
        if (mesh := explicit_mesh(arrays)) is not None:
            packed = automatically(lambda x: _packed(self(skeleton.filled(x))), arrays, mesh)
            return _unpacked(packed)
        if skeleton not in self.plain:
            if holds_stand_ins(tree) or jax.config.jax_disable_jit:  # pyright: ignore
                return self._uncached(skeleton, arrays)
            if (functions := Functions(tree)).originals:
                return self._with_functions(functions)
            _remember(self.plain, skeleton, True)
        return _unpacked(self._run(skeleton, None, arrays, []))

    def _apply(self, outline: Any, scope: Any) -> Any:
        arguments, keywords = moved(outline, None, scope)
        with raising(True):  # A verb answers for the failures of the verbs within it.
            return self.function(*arguments, **keywords)

    def _run(self, skeleton: Skeleton, programs: Any, arrays: list[Any], numbers: list[Any]) -> Any:
        spare = not _raises.get() and is_traced((arrays, numbers))
        return (self.run_sparing if spare else self.run)(skeleton, programs, arrays, numbers)

    def _uncached(self, skeleton: Skeleton, arrays: list[Any]) -> Any:
        return _unpacked(jax.jit(lambda x: _packed(self._apply(skeleton.filled(x), None)))(arrays))

    def _with_functions(self, functions: Functions) -> Any:
        skeleton, arrays = split(functions.outline)
        kind = skeleton, tuple([(x.shape, x.dtype, getattr(x, "weak_type", False)) for x in arrays])
        for reader in self._readers(kind, functions, skeleton, arrays):
            try:
                programs, numbers = reader.read(functions)
            except FlaxStateError:
                raise
            except Exception:
                # The plan may be another function's, so the user's code has met arguments that
                # were never meant for it, and may raise anything. Nothing is hidden: the survey
                # that follows makes the true calls, and a true fault is raised from there.
                continue
            with contextlib.suppress(Unforeseen):
                outputs, static = self._run(skeleton, programs, arrays, numbers)
                result = static.value.filled(outputs)
                return functions.restored(result) if static.extra else result
        return self._uncached(*split(functions.restored(functions.outline)))

    def _readers(
        self, kind: Hashable, functions: Functions, skeleton: Skeleton, arrays: list[Any]
    ) -> Iterator[_Reader]:
        """One for the calls that the verb made the last time, then one for those it makes now."""
        if (reader := self.readers.get(kind)) is not None:
            yield reader
        survey = Survey(functions, {})
        jax.make_jaxpr(lambda x: split(self._apply(skeleton.filled(x), survey))[1])(arrays)
        _remember(self.readers, kind, reader := _Reader(survey.plan))
        yield reader


def _remember(memory: dict[Any, Any], key: Hashable, value: Any) -> None:
    memory[key] = value
    if len(memory) > _REMEMBERED:
        memory.pop(next(iter(memory)), None)
