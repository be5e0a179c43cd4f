"""Long loops that show progress when run directly, and still trace under `jit` and `vmap`."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from .._jax.host import on_host
from .._jax.trees import is_traced
from .compiled import reading_once

State = TypeVar("State")


def is_tracing(arguments: Any) -> bool:
    """Whether a JAX transformation is running."""
    return is_traced(arguments) or is_traced(jax.device_put(np.zeros(())))


@contextlib.contextmanager
def nan_allowed() -> Iterator[None]:
    """For a verb to which NaN and infinity are data, such as a trial step that failed."""
    with jax.debug_nans(False), jax.debug_infs(False), np.errstate(all="ignore"):
        yield


def progress_bar(show: bool | None, total: int | None, label: str, unit: str) -> tqdm:
    """With `show=None` it appears only on a terminal or in a notebook, and after a second."""
    hidden = not (sys.stderr.isatty() or "ipykernel" in sys.modules if show is None else show)
    hidden |= jax.process_index() > 0
    return tqdm(
        total=total, desc=label, unit=unit, disable=hidden, delay=0 if show else 1, leave=False
    )


def repeat_while(
    going: Callable[[State], Any], body: Callable[[State], State], state: State, traced: bool
) -> State:
    """A while loop that stays in Python where it can, to be watched and interrupted."""
    if traced:
        return jax.lax.while_loop(going, body, state)
    with reading_once():
        while going(state):
            state = body(state)
    return state


def accumulate(
    body: Callable[[State, Any], tuple[State, Any]], state: State, count: int, traced: bool
) -> tuple[State, Any]:
    """A scan over `range(count)` that stays in Python where it can, with its outputs in NumPy."""
    if traced:
        return jax.lax.scan(body, state, jnp.arange(count, dtype=jnp.int32))
    outputs = []
    with reading_once():
        for index in range(count):
            state, output = body(state, np.int32(index))
            outputs.append(on_host(output))
    return state, jax.tree.map(lambda *rows: np.stack(rows), *outputs)
