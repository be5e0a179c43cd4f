"""Long loops that show progress when run directly, and still trace under `jit` and `vmap`."""

import functools
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from .._jax.trees import is_traced

Arguments = ParamSpec("Arguments")
State = TypeVar("State")


def is_tracing(arguments: Any) -> bool:
    """Whether a JAX transformation is running."""
    return is_traced(arguments) or is_traced(jnp.zeros(()) + 1)


def nan_allowed(verb: Callable[Arguments, State]) -> Callable[Arguments, State]:
    """For a verb to which NaN and infinity are data, such as a trial step that failed."""

    @functools.wraps(verb)
    def allowing(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> State:
        with jax.debug_nans(False), jax.debug_infs(False):
            return verb(*arguments, **keywords)

    return allowing


def progress_bar(show: bool | None, total: int | None, label: str, unit: str) -> tqdm:
    """With `show=None` it appears only on a terminal or in a notebook, and after a second."""
    hidden = not (sys.stderr.isatty() or "ipykernel" in sys.modules if show is None else show)
    if jax.process_index() > 0:
        hidden = True
    return tqdm(
        total=total, desc=label, unit=unit, disable=hidden, delay=0 if show else 1, leave=False
    )


def repeat_while(
    going: Callable[[State], Any], body: Callable[[State], State], state: State, traced: bool
) -> State:
    """A while loop that stays in Python where it can, to be watched and interrupted."""
    if traced:
        return jax.lax.while_loop(going, body, state)
    while going(state):
        state = body(state)
    return state


def accumulate(
    body: Callable[[State, Any], tuple[State, Any]], state: State, count: int, traced: bool
) -> tuple[State, Any]:
    """A scan over `range(count)` that stays in Python where it can."""
    if traced:
        return jax.lax.scan(body, state, jnp.arange(count, dtype=jnp.int32))
    outputs = []
    for index in range(count):
        state, output = body(state, jnp.int32(index))
        outputs.append(jax.device_get(output))
    return state, jax.tree.map(lambda *rows: jnp.asarray(np.stack(rows)), *outputs)
