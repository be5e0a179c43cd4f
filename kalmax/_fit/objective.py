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

from .._base.causes import Cause
from .._base.markers import resolve
from .._base.status import Status, fail_unless, with_failure
from .._engine.compiled import compiled
from .._engine.devices import device_count, local_copy, on_each_device
from .._jax.trees import replaced, take
from .._jax.trials import on_trial
from .._model.model import Model, as_given, check_model, sensors_of
from .losses import sequence_loss
from .sequences import Sequences


class Evaluation(NamedTuple):
    loss: Float[Array, ""]
    gradient: PyTree
    status: Status


class Objective(eqx.Module):
    """`fixed` completes the unconstrained values to a pair: the marked tree, and the method."""

    fixed: PyTree
    build: Callable[[PyTree], Model] | None
    data: Sequences
    loss: str | Callable[..., Array]
    log_prior: Callable[[PyTree], Array] | None
    mesh: Mesh | None = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)
    forward: bool = eqx.field(static=True, default=False)  # whether reverse mode is ruled out

    def parts(self, raw: PyTree) -> tuple[PyTree, Model, Any]:
        """The tree, the model and the method, in plain arrays."""
        tree, method = resolve(eqx.combine(raw, self.fixed))
        model = tree if self.build is None else self.build(tree)
        check_model(model, "The result of the function given as model")
        return tree, model, method

    def each_sequence(
        self, function: Callable[[Sequences], Any], chosen: Array | None = None
    ) -> Any:
        """`function` of the one sequence, or stacked over the batch's `chosen` sequences."""
        if self.data.count is None:
            return function(self.data)
        own, shared = self.data.split()
        chosen = jnp.arange(self.data.count) if chosen is None else chosen

        def one(index: Array, own: Sequences) -> Any:
            key = None if shared.key is None else jax.random.fold_in(shared.key, index)
            return function(replaced(eqx.combine(own, shared), key=key))

        return jax.vmap(one)(chosen, take(own, chosen))

    def value(
        self, raw: PyTree, chosen: Array | None, weights: Array | None
    ) -> tuple[Array, Status]:
        """The loss of some sequences, without the prior. Gates are left to `gating.py`."""
        _, model, method = self.parts(raw)
        model = with_gates(model, lambda gate: None)
        losses, status = self.each_sequence(
            lambda data: sequence_loss(self.loss, data.run(model, method), data.truth), chosen
        )
        if self.data.count is None:
            return losses, status
        assert weights is not None
        return jnp.sum(weights.astype(losses.dtype) * losses), take(status, jnp.argmax(~status.ok))

    def penalty(self, raw: PyTree) -> Float[Array, ""]:
        """Minus the log prior."""
        density = 0.0 if self.log_prior is None else self.log_prior(self.parts(raw)[0])
        return -jnp.asarray(density, self.dtype)

    def whole(self, raw: PyTree, chosen: Array | None) -> Float[Array, ""]:
        """The loss alone, on one device, for an optimiser that searches along a line."""
        count = self.data.count or 1
        weights = jnp.full((), 1.0 if chosen is None else count / len(chosen))

        def loss(raw: PyTree) -> tuple[Array, None]:
            return self.value(raw, chosen, weights)[0] + self.penalty(raw), None

        if not self.forward:
            with on_trial(True):
                return loss(raw)[0]
        # The optimiser will use reverse mode, so it is given the tangent plane.
        here = jax.lax.stop_gradient(raw)
        (value, _), gradient = self.sloped(loss, here)
        return value + optax.tree.vdot(gradient, optax.tree.sub(raw, here))

    def sloped(self, function: Callable[[PyTree], tuple[Array, Any]], raw: PyTree) -> Any:
        """`value_and_grad` with an auxiliary result. A verb that fails within gives NaN."""
        with on_trial(True):
            if not self.forward:
                return jax.value_and_grad(function, has_aux=True)(raw)
            return jax.jacfwd(lambda raw: ((both := function(raw))[0], both), has_aux=True)(raw)[
                ::-1
            ]

    def evaluate(self, raw: PyTree, chosen: Int[Array, " batch"] | None = None) -> Evaluation:
        """The whole loss and its gradient, or an unbiased estimate from the `chosen` sequences."""
        return local_copy(_evaluate(self, raw, chosen), self.mesh)


def with_gates(model: Model, change: Callable[[Any], Any]) -> Model:
    sensors = {name: replaced(s, gate=change(s.gate)) for name, s in sensors_of(model).items()}
    return replaced(model, sensor=as_given(model, sensors))


@compiled
def _evaluate(objective: Objective, raw: PyTree, chosen: Array | None) -> Evaluation:
    count, devices = objective.data.count, device_count(objective.mesh)
    if count is not None and chosen is None:
        chosen = jnp.arange(count)

    def work(device: Array, shared: tuple[Objective, PyTree, Any]) -> Any:
        objective, raw, chosen = shared
        weights = None
        if (
            count is not None
        ):  # A device that runs out of sequences repeats the last, with no weight.
            size = math.ceil(len(chosen) / devices)
            places = device * size + jnp.arange(size)
            weights = jnp.where(places < len(chosen), count / len(chosen), 0)
            chosen = chosen[jnp.minimum(places, len(chosen) - 1)]
        return objective.sloped(lambda raw: objective.value(raw, chosen, weights), raw)

    (losses, statuses), gradients = on_each_device(work, (objective, raw, chosen), objective.mesh)
    loss, gradient = jax.tree.map(lambda x: jnp.sum(x, axis=0), (losses, gradients))
    (penalty, _), slope = objective.sloped(lambda raw: (objective.penalty(raw), None), raw)
    loss, gradient = jax.tree.map(jnp.add, (loss, gradient), (penalty, slope))
    finite = jnp.all(jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves((loss, gradient))]))
    status = take(statuses, jnp.argmax(~statuses.ok))
    return Evaluation(loss, gradient, with_failure(status, fail_unless(finite, Cause.NOT_FINITE)))
