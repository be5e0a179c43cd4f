"""Akaike's and Schwarz's information criteria, counted as statsmodels counts them.

Durbin and Koopman (2012), Time Series Analysis by State Space Methods, 2nd edition, section 7.4.
"""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._distributions.belief import lazy_cov
from .._distributions.information import may_be_flat
from .._jax.host import namespace, on_host
from .._jax.trees import is_traced
from .._markers.markers import count_learned
from .._model.model import Model, has_gates
from .objective import Objective


def why_no_criteria(objective: Objective, model: Model) -> str:
    """Empty if the loss is minus the log-likelihood of all the readings."""
    if objective.loss != "likelihood":
        return 'this fit minimised another loss than "likelihood"'
    if objective.log_prior is not None:
        return "this fit's loss includes log_prior"
    if has_gates(model):
        return (
            "gates leave out readings that differ from model to model. Put NaN in place of the "
            "outliers, and fit each model without gates"
        )
    return ""


def information_criteria(
    objective: Objective, raw: PyTree, model: Model, loss: Float[Array, ""]
) -> Float[Array, "2"]:
    """AIC and BIC. Each sequence's flat start counts as values that were learned."""
    data, loss = objective.data, on_host(loss)
    learned = count_learned(eqx.combine(raw, objective.fixed))
    values = learned + (data.count or 1) * _flat_directions(model.prior)
    ys = jax.tree.leaves(on_host(data.ys))
    xp = namespace(ys, values, loss)
    rows = xp.sum(~xp.isnan(xp.concatenate(ys, axis=-1)).all(axis=-1))
    penalties = xp.stack([2.0, xp.log(xp.maximum(rows, 1))]) * values
    return 2 * loss + penalties.astype(loss.dtype)


def _flat_directions(prior: Any) -> Int[Array, ""] | int:
    if not may_be_flat(prior):
        return 0
    if not is_traced(prior) and not np.any(on_host(prior.matrix)):  # This needs no compiling.
        return len(prior.vector)
    basis = on_host(lazy_cov(prior).unbounded)
    return 0 if basis is None else namespace(basis).linalg.matrix_rank(basis)
