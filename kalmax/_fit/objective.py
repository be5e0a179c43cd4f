"""The loss of a marked model on its data, as a function of the unconstrained values."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PyTree

from .._engine.compiled import compiled
from .._engine.devices import device_count, local_copy, on_each_device
from .._engine.user_functions import is_surveyed
from .._failures.causes import Cause
from .._failures.status import Status, fail_unless, nan_if_failed, on_trial, status_of, with_failure
from .._inference.sequences import Sequences
from .._jax.host import namespace, on_host, raveled
from .._jax.trees import replaced, take
from .._long_run.window_means import window_loss, window_model
from .._markers.markers import marked_values, resolve
from .._model.model import Model, require_model, with_gates
from .expansion import Expansion
from .losses import DENSITIES, sequence_loss
from .small import value_by_value, within_kernel


class Evaluation(NamedTuple):
    loss: Float[Array, ""]
    gradient: PyTree
    status: Status


class Anchor(NamedTuple):
    """A weak prior on the unconstrained values, in the order of `raveled`."""

    centre: Float[Array, " p"]
    width: Float[Array, " p"]

    def penalty(self, x: Float[Array, " p"]) -> Float[Array, ""]:
        """Gaussian below the centre.

        Above, it is twice as wide and has a heavy tail: the likelihood takes a sensor's variance too
        low, even to zero, and one that is too low does a filter more harm than one too high.
        """
        xp = namespace(self, x)
        centre, width = on_host(self)
        halved = ((x - centre) / width) ** 2 / 2
        return xp.sum(xp.where(x < centre, halved, xp.log1p(halved / 4)))


class Objective(eqx.Module):
    """`fixed` completes the unconstrained values to a pair: the marked tree, and the method."""

    fixed: PyTree
    data: Sequences
    dtype: Any = eqx.field(static=True)
    build: Callable[[PyTree], Model] | None = None
    loss: str | Callable[..., Any] = "likelihood"
    log_prior: Callable[[PyTree], Any] | None = None
    mesh: Mesh | None = eqx.field(static=True, default=None)
    forward: bool = eqx.field(static=True, default=False)  # whether reverse mode is ruled out
    smoothed: bool = eqx.field(static=True, default=False)  # whether the loss is on a smoother
    small: bool = eqx.field(static=True, default=False)  # see `small.py`
    anchor: Anchor | None = None
    means: Int[Array, ""] | None = None  # how many the long-run loss is the density of

    def with_data(self, **changes: Any) -> "Objective":
        return replaced(self, data=replaced(self.data, **changes))

    def scale(self, loss: Array) -> Float[Array, ""]:
        """A log density grows with the number of elements; any other loss has units of its own."""
        if self.means is not None:
            return on_host(self.means).astype(loss.dtype)
        if self.loss not in DENSITIES:
            return namespace(loss).where(abs(loss) > 0, abs(loss), 1)
        data = self.data.ys if self.loss == "likelihood" else self.data.truth
        xp = namespace(data)
        count = sum(xp.sum(~xp.isnan(x)) for x in jax.tree.leaves(on_host(data)))
        return xp.maximum(count, 1).astype(loss.dtype)

    def parts(self, raw: PyTree) -> tuple[PyTree, Model, Any]:
        """The tree, the model and the method, in plain arrays."""
        tree, method = resolve(eqx.combine(raw, self.fixed))
        model = tree if self.build is None else self.build(tree)
        require_model(model, "The result of the function given as model")
        return tree, model, method

    def data_loss(
        self, raw: PyTree, chosen: Array | None, weights: Any, inner: bool = False
    ) -> tuple[Array, Status]:
        """The loss of some sequences, without the prior. Gates are left to `gating.py`."""
        _, model, method = self.parts(raw)
        model = with_gates(model, lambda gate: None)

        def loss(data: Sequences) -> tuple[Array, Status]:
            if isinstance(data.windows, Expansion):
                values = marked_values(eqx.combine(raw, self.fixed))
                return window_loss(data.windows.at(values)), status_of(0)
            run = data.run(model, method, self.smoothed)
            if self.loss == "long_run":
                windows, status = window_model(run, data.windows)
                return nan_if_failed(window_loss(windows), status.code), status
            run = within_kernel(run) if inner else run
            return sequence_loss(self.loss, run, data.truth, data.weights, self.smoothed)

        losses, status = self.data.map(loss, chosen)
        if self.data.count is None:
            return losses, status
        total = jnp.sum(jnp.asarray(weights, losses.dtype) * losses)
        return total, self.data.first_failure(status)

    def penalty(self, raw: PyTree) -> Float[Array, ""]:
        """Minus the log prior."""
        density = 0.0 if self.log_prior is None else self.log_prior(self.parts(raw)[0])
        if self.anchor is not None:
            density -= self.anchor.penalty(raveled(raw)[0])
        return -jnp.asarray(density, self.dtype)

    def value(self, raw: PyTree, chosen: Array | None) -> Float[Array, ""]:
        """The loss alone, on one device, for an optimiser that searches along a line."""
        weight = 1.0 if chosen is None else (self.data.count or 1) / len(chosen)

        def loss(raw: PyTree) -> tuple[Array, None]:
            return self.data_loss(raw, chosen, weight)[0] + self.penalty(raw), None

        if not self.forward:
            with on_trial(True):
                return loss(raw)[0]
        # The optimiser will use reverse mode, so it is given the tangent plane.
        here = jax.lax.stop_gradient(raw)
        (value, _), gradient = self.value_and_grad(loss, here)
        return value + optax.tree.vdot(gradient, optax.tree.sub(raw, here))

    def value_and_grad(self, function: Callable[[PyTree], tuple[Array, Any]], raw: PyTree) -> Any:
        """As JAX's, with an auxiliary result. A verb that fails within gives NaN."""
        with on_trial(True):
            if is_surveyed(self):  # A derivative makes no calls of its own, and is slow to trace.
                return function(raw), raw
            if not self.forward:
                return jax.value_and_grad(function, has_aux=True)(raw)
            gradient, both = jax.jacfwd(lambda x: ((out := function(x))[0], out), has_aux=True)(raw)
            return both, gradient

    def estimate(self, raw: PyTree, chosen: Int[Array, " batch"] | None) -> Evaluation:
        """The whole loss and its gradient, or an unbiased estimate from the `chosen` sequences."""
        return local_copy(_evaluate(self, raw, chosen), self.mesh)

    def evaluate(self, raw: PyTree) -> Evaluation:
        """The whole loss and its gradient; in NumPy, unless they are traced."""
        return on_host(self.estimate(raw, None))


@compiled
def _evaluate(objective: Objective, raw: PyTree, chosen: Array | None) -> Evaluation:
    count, devices = objective.data.count, device_count(objective.mesh)
    if count is not None and chosen is None:
        chosen = jnp.arange(count)

    def work(device: Array, shared: tuple[Objective, PyTree, Any]) -> Any:
        objective, raw, chosen = shared
        weights = None
        if count is not None:
            # A device that runs out of sequences repeats the last, with no weight.
            size = math.ceil(len(chosen) / devices)
            places = device * size + jnp.arange(size)
            weights = jnp.where(places < len(chosen), count / len(chosen), 0)
            chosen = chosen[jnp.minimum(places, len(chosen) - 1)]
        if objective.small and not is_surveyed(objective):
            with on_trial(True):
                return value_by_value(lambda raw: objective.data_loss(raw, None, None, True), raw)
        return objective.value_and_grad(lambda raw: objective.data_loss(raw, chosen, weights), raw)

    (losses, statuses), gradients = on_each_device(work, (objective, raw, chosen), objective.mesh)
    loss, gradient = jax.tree.map(lambda x: jnp.sum(x, axis=0), (losses, gradients))
    (penalty, _), slope = objective.value_and_grad(lambda raw: (objective.penalty(raw), None), raw)
    loss, gradient = jax.tree.map(jnp.add, (loss, gradient), (penalty, slope))
    finite = jnp.all(jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves((loss, gradient))]))
    status = take(statuses, jnp.argmax(~statuses.ok))
    return Evaluation(loss, gradient, with_failure(status, fail_unless(finite, Cause.NOT_FINITE)))
