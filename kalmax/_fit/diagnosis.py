"""Why a fit could not start, where the filter itself has nothing to report."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._base.causes import Cause
from .._base.markers import is_marker
from .._base.status import NumericalError, Status
from .objective import Objective
from .result import path_name


def explain_start(objective: Objective, raw: PyTree, status: Status) -> None:
    """Raise with more than the status can say, if the loss or its gradient was not finite."""
    if status.code != Cause.NOT_FINITE:
        return
    loss, gradient, _ = objective.evaluate(raw)
    if not np.isfinite(loss):
        raise NumericalError(
            f"{status.message} The loss is {float(loss)} at the starting values. Check log_prior, "
            "and a loss function of your own."
        )
    names = [
        f"{owner}{path_name(path)}"
        for owner, tree in zip(("", "method."), gradient, strict=True)
        for path, node in jax.tree.leaves_with_path(tree, is_leaf=is_marker)
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(node))
    ]
    inputs = jax.tree.leaves(eqx.filter(objective.data.inputs, eqx.is_inexact_array))
    gaps = any(np.isnan(u).any() for u in inputs)
    raise NumericalError(
        f"{status.message} The loss is finite at the starting values, but its gradient is not, in: "
        f"{', '.join(names)}. Look for a square root, norm or power at zero, and for a jnp.where "
        "whose unused branch is not finite: guard that branch's argument with a second jnp.where."
        + (" The inputs hold NaN, which is another such branch; fill them in." if gaps else "")
    )
