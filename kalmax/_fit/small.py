"""The gradient of a small fit, which spends its time compiling and not running.

Forward mode traces in a third of the time of reverse mode. And one kernel does all the work, since XLA
would take longer to compile what is left around the loop over the rows.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._compiler import backend, scan
from .._engine.passes import shortcut_of
from .._engine.run import Run
from .._engine.user_functions import Functions
from .._jax.host import raveled
from .._jax.trees import assembled, take
from .._kalman.filters import KF
from .._markers.markers import resolve

# Reverse mode runs faster past so many elements of the state,
_STATES = 4
# or so many learned values, times rows, times elements of a covariance.
_WORK = 10_000


def is_small(run: Run, values: int) -> bool:
    """A model that holds a function, or a differential equation, may allow reverse mode only."""
    model, method = parts = resolve((run.model, run.method))
    if not isinstance(method, KF) or model.dynamics.continuous or Functions(parts).originals:
        return False
    size = max(leaf.shape[-1] for leaf in jax.tree.leaves(model.prior) if leaf.ndim)
    few = size <= _STATES and values * run.timeline.length * size**2 <= _WORK
    return few and shortcut_of(run) is None


class _InnerRun(Run):
    def reduce(self, body: Any, state: Any, total: Array, *rest: Any, **keywords: Any) -> Any:
        floats, others = eqx.partition((state, total), eqx.is_inexact_array)
        floats = _varying(floats, eqx.filter(self.model, eqx.is_inexact_array))
        with backend("xla"):
            return super().reduce(body, *eqx.combine(floats, others), *rest, **keywords)


@jax.custom_jvp
def _varying(carry: PyTree, model: PyTree) -> PyTree:
    """The carry with every tangent, or JAX would trace a loop's derivative again to find them."""
    return carry


_varying.defjvp(lambda primals, tangents: (primals[0], tangents[0]))


def within_kernel(run: Run) -> Run:
    """The run with a plain loop, which becomes part of the kernel of `value_by_value`."""
    return assembled(_InnerRun, **vars(run))


def value_by_value(function: Callable[[PyTree], tuple[Array, Any]], raw: PyTree) -> Any:
    """`jax.value_and_grad` with an auxiliary result, by one forward derivative for each value."""
    x, unravel = raveled(raw)

    def along(_: None, direction: Array) -> tuple[None, tuple[tuple[Array, Any], Array]]:
        value, slope, rest = jax.jvp(function, (raw,), (unravel(direction),), has_aux=True)
        return None, ((value, rest), slope)

    both, slopes = scan(along, None, jnp.eye(len(x), dtype=x.dtype), name="objective")[1]
    return take(both, 0), unravel(slopes)
