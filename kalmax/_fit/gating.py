"""Gate decisions, taken between rounds of a fit and held fixed within them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._engine.compiled import compiled
from .._engine.forward import run_filter
from .._engine.progress import is_tracing, repeat_while
from .._engine.results import reports_of
from .._failures.status import Status
from .._inference.sequences import Sequences
from .._jax.host import namespace, on_host
from .._jax.trees import replaced
from .._model.gates import ChiSquareGate, SigmaGate
from .._model.model import sensors_of, with_gates
from .._model.sensors import present_in
from .._spaces.spaces import as_space, is_flat
from .descent import Log, Solution
from .objective import Objective

# A tighter gate would trim enough good readings to shrink the noise, and then trim more each round.
_TIGHTEST = 0.999
_TIGHTEST_SIGMAS = 3.29
_ROUNDS = 10


def minimize_gated(
    descend: Callable[..., tuple[Solution, Status]], whole: Objective, raw: PyTree, log: Log
) -> tuple[Solution, Status, Objective]:
    """Decide the gates and descend, until the decisions settle. The objective has the readings kept."""
    used = _gated_readings(whole, raw)
    solution, status = descend(whole.with_data(ys=used), raw, log)

    def again(state: tuple[Solution, Any, Any, Array]) -> tuple[Solution, Any, Any, Array]:
        last, _, ys, rounds = state
        solution = descend(whole.with_data(ys=ys), last.raw, last.log)[0]
        return solution, ys, _gated_readings(whole, solution.raw), rounds + 1

    def unsettled(state: tuple[Solution, Any, Any, Array]) -> Array:
        solution, used, wanted, rounds = state
        xp, (used, wanted) = namespace(used, wanted), on_host((used, wanted))
        changed = xp.array([xp.any(xp.isnan(used[n]) != xp.isnan(wanted[n])) for n in used])
        return changed.any() & (rounds < _ROUNDS) & solution.log.has_room & status.ok

    state: Any = solution, used, _gated_readings(whole, solution.raw), np.ones((), np.int32)
    solution, used, _, _ = repeat_while(unsettled, again, state, is_tracing((whole, raw)))
    return solution, status, whole.with_data(ys=used)


def _widened(gate: Any) -> Any:
    if isinstance(gate, ChiSquareGate):
        return ChiSquareGate(max(gate.probability, _TIGHTEST))
    if isinstance(gate, SigmaGate):
        return replaced(gate, sigmas=jnp.maximum(gate.sigmas, _TIGHTEST_SIGMAS))
    return gate


@compiled
def _gated_readings(objective: Objective, raw: PyTree) -> dict[str, Array]:
    """The readings, with NaN for those that the gates reject at these values.

    A gate that rejects most of its sensor's readings shows that the values are wrong, and not the
    readings, so none of those is taken out.
    """
    _, model, method = objective.parts(raw)
    model = with_gates(model, _widened)

    def decide(data: Sequences) -> dict[str, Array]:
        result, edited = run_filter(data.run(model, method)), {}
        for name, ys in data.ys.items():
            space = as_space(sensors_of(model)[name].space)
            present = jax.vmap(functools.partial(present_in, space))(ys)
            rejected = present & ~reports_of(result)[name].used
            credible = result.ok & (2 * jnp.sum(rejected) <= jnp.sum(present))
            if not is_flat(space):
                rejected = jnp.any(rejected, axis=1, keepdims=True)
            edited[name] = jnp.where(credible & rejected, jnp.nan, ys)
        return edited

    return objective.data.map(decide)
