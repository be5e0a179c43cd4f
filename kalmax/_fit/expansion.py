"""A shortcut for the long-run fit: the windows' model as a linear function of the learned values.

It is exactly that where the values are variances, as they mostly are. One pass over the log for each
value then serves the whole search. Whoever uses it checks it against the real model at the end.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._jax.host import on_host, raveled
from .._long_run.window_means import WindowModel


class Expansion(NamedTuple):
    """One log's `base + sum of shares * changes`, where `shares = solver (values - origin)`."""

    base: WindowModel
    changes: WindowModel  # with a last axis over the learned numbers
    origin: Float[Array, " values"]
    solver: Float[Array, "p values"]

    def at(self, values: PyTree) -> WindowModel:
        shares = jnp.sum(self.solver * (raveled(values)[0] - self.origin)[None, :], axis=1)

        def combined(base: Array, changes: Array) -> Array:
            weights = jnp.broadcast_to(shares.astype(base.dtype), changes.shape)
            return base + jnp.sum(changes * weights, axis=-1)

        return jax.tree.map(combined, self.base, self.changes)


def expanded(
    model_at: Callable[[PyTree], WindowModel],
    values_at: Callable[[PyTree], PyTree],
    raw: PyTree,
    logs: int | None,
) -> Expansion:
    """From a step along each unconstrained number. It has an axis of logs if there are several."""
    x, unravel = raveled(raw)
    points = [unravel(x + step) for step in np.eye(len(x), dtype=x.dtype)]
    base = on_host(model_at(raw))

    def differences(base: np.ndarray, *moved: np.ndarray) -> np.ndarray:
        return np.stack([each - base for each in moved], axis=-1)

    changes = jax.tree.map(differences, base, *(on_host(model_at(point)) for point in points))
    origin = raveled(on_host(values_at(raw)))[0]
    steps = np.stack([raveled(on_host(values_at(point)))[0] - origin for point in points], axis=1)
    # The values may differ by many powers of ten, so each is solved for in its own size.
    sizes = np.abs(steps).max(axis=1)
    sizes = np.where(sizes > 0, sizes, 1)
    solver = np.linalg.pinv(steps / sizes[:, None]) / sizes
    if logs is not None:
        origin = np.tile(origin, (logs, 1))
        solver = np.tile(solver, (logs, 1, 1))
    return jax.device_put(Expansion(base, changes, origin, solver))  # pyright: ignore
