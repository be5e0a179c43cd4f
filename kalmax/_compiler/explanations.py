"""`explain`: what would run where, and why."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax

from .plan import Plan


class LoopExplanation(NamedTuple):
    """Where one loop over rows would run.

    Attributes:
        name: What it computes, such as `"filter"` or `"gradient of log-likelihood"`.
        members: How many series it runs at once, under `vmap`.
        native: Whether it is a native kernel. If not, the next three are zero.
        lanes: How many members one instruction serves.
        threads: How many threads share the members.
        size: The number of operations in the kernel.
        reason: Why it stays on XLA, or None.

    Examples:
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1))
        >>> (loop,) = kx.explain(kx.filter, model, [1.0, 2.0])
        >>> loop.name, loop.members
        ('filter', 1)
    """

    name: str
    members: int
    native: bool
    lanes: int
    threads: int
    size: int
    reason: str | None

    def __str__(self) -> str:
        def counted(n: int, noun: str) -> str:
            return f"{n:,} {noun}{'s' * (n != 1)}"

        subject = self.name + (f", {self.members:,} at once" if self.members != 1 else "")
        if not self.native:
            return f"{subject}: XLA, because {self.reason}"
        figures = map(counted, self[3:6], ("lane", "thread", "operation"))
        return f"{subject}: native kernel, {', '.join(figures)}"


class Explanation(list[LoopExplanation]):
    """A list with a `LoopExplanation` for each loop of a call. It prints as one line each.

    Examples:
        >>> import kalmax as kx
        >>> kx.explain(lambda x: 2 * x, 1.0)
        The call runs no loop over rows.
    """

    def __repr__(self) -> str:
        return "\n".join(map(str, self)) or "The call runs no loop over rows."


class _Notes:
    """JAX traces and lowers anew for each of these, since no two are equal."""

    def __init__(self) -> None:
        self.loops: list[LoopExplanation] = []


_notes = jax.make_user_context(None)


def wanted() -> bool:
    return _notes.value is not None


def note(name: str, members: int, plan: Plan | str) -> None:
    if isinstance(plan, str):
        loop = LoopExplanation(name, members, False, 0, 0, 0, plan)
    else:
        figures = plan.lanes, plan.threads, plan.schedule.size
        loop = LoopExplanation(name, members, True, *figures, None)
    _notes.value.loops.append(loop)


def explain(function: Callable[..., object], *args: object, **kwargs: object) -> Explanation:
    """Say, for each loop over rows in a call, whether it would be a native kernel, or why not.

    The call is traced as `jit` would trace it, and nothing is run. Each kernel is compiled and
    loaded, to see that it can be, and is kept for the call itself.

    Args:
        function: A verb, or your own function that calls verbs, under any of JAX's transformations.
        *args: Its arguments.
        **kwargs: Its keyword arguments.

    Returns:
        Each loop's lanes, threads and size, or the reason that it stays on XLA.

    Examples:
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1))
        >>> with kx.backend("xla"):
        ...     print(kx.explain(kx.filter, model, [1.0, 2.0]))
        filter: XLA, because the backend is "xla"
    """

    def call(args: tuple[object, ...], kwargs: dict[str, object]) -> object:
        return eqx.filter(function(*args, **kwargs), eqx.is_array)

    with _notes(notes := _Notes()):
        eqx.filter_jit(call).lower(args, kwargs)  # pyright: ignore
    return Explanation(notes.loops)
