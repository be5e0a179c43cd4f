"""Gate decisions, taken between rounds of a fit and held fixed within them."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._drivers.forward import run_filter
from .._model.compiled import compiled
from .._model.gates import ChiSquareGate, SigmaGate
from .._model.spaces import as_space
from .._model.trees import replaced
from .objective import Objective, with_gates
from .sequences import Sequences

# A tighter gate would trim enough good readings to shrink the noise, and then trim more each round.
_TIGHTEST = 0.999
_TIGHTEST_SIGMAS = 3.29


def _widened(gate: Any) -> Any:
    if isinstance(gate, ChiSquareGate):
        return ChiSquareGate(max(gate.probability, _TIGHTEST))
    if isinstance(gate, SigmaGate):
        return replaced(gate, sigmas=jnp.maximum(gate.sigmas, _TIGHTEST_SIGMAS))
    return gate


@compiled
def gated_readings(objective: Objective, raw: PyTree) -> dict[str, Array]:
    """The readings, with NaN for those that the gates reject at these values.

    A gate that rejects most of its sensor's readings shows that the values are wrong, and not the
    readings, so none of those is taken out.
    """
    _, model, method = objective.parts(raw)
    model = with_gates(model, _widened)

    def decide(data: Sequences) -> dict[str, Array]:
        result, edited = run_filter(data.run(model, method)), {}
        for name, ys in data.ys.items():
            space = as_space(model._sensors[name].space)
            present = jax.vmap(model._sensors[name]._present)(ys)
            rejected = present & ~result._reports[name].used
            credible = result.ok & (2 * jnp.sum(rejected) <= jnp.sum(present))
            if not space._is_flat():
                rejected = jnp.any(rejected, axis=1, keepdims=True)
            edited[name] = jnp.where(credible & rejected, jnp.nan, ys)
        return edited

    return objective.each_sequence(decide)
