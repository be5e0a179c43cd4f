"""What the verbs that need no data share: a filter's model, a truth, and a schedule of readings."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._checks.arrays import as_numbers
from .._engine.method import AbstractMethod
from .._engine.run import Run, belief_dtype
from .._engine.timeline import Timeline, check_length
from .._engine.unread_inputs import warn_if_unread
from .._inference.arguments import choose_method
from .._jax.trees import replaced
from .._markers.markers import resolve
from .._model.joint import with_correlations
from .._model.model import Model, by_sensor, has_named_sensors, require_model, sensors_of
from .._model.noisy_function import output_of
from .._model.values import as_function


class Design(eqx.Module):
    run: Run  # of the filter, without its readings
    truth: Model
    present: dict[str, Any]
    truth_map: Callable[[Array], Any] | None

    @staticmethod
    def of(
        model: Model,
        method: AbstractMethod | None,
        timeline: Timeline,
        key: PRNGKeyArray | None,
        truth: Model | None = None,
        truth_map: Any = None,
        present: Any = None,
    ) -> "Design":
        require_model(model)
        truth = model if truth is None else truth
        require_model(truth, "truth_model")
        own, true = list(sensors_of(model)), list(sensors_of(truth))
        if has_named_sensors(truth) != has_named_sensors(model) or not set(own) <= set(true):
            raise ValueError(f"truth_model must have the model's sensors, {own}; it has {true}.")
        given = given_by_sensor(model, present, "present")
        masks = {name: as_numbers(mask, "present") for name, mask in given.items()}
        for mask in masks.values():
            if mask.dtype != bool:
                raise TypeError(f"present must be booleans; got dtype {mask.dtype}.")
            check_length(mask, timeline.length, "present")
        method, key = choose_method(model, model.prior, method, key)
        run = Run(model, method, {}, timeline, key, bool(masks), belief_dtype(model.prior))
        warn_if_unread(timeline.inputs, model, truth, method=method)
        return Design(run, truth, masks, truth_map and as_function(truth_map, "truth_map", "x"))

    def truth_run(self) -> Run:
        """The truth on the same rows, with only the sensors that the filter has."""
        truth = self.truth
        if has_named_sensors(truth):
            names = sensors_of(self.run.model)
            truth = with_correlations(
                truth, lambda a, C, b: C if {a, b} <= {None, *names} else None
            )
            truth = replaced(truth, sensor={name: sensors_of(truth)[name] for name in names})
        return Run(truth, None, {}, self.run.timeline, None, False, self.run.dtype)

    def as_filter_state(self, x: Array, like: Array) -> Array:
        if (function := resolve(self.truth_map)) is not None:
            x = output_of(function(x), x.dtype, "truth_map")
        if x.shape != like.shape:
            raise ValueError(
                f"The true state has {len(x)} elements and the filter's has {len(like)}. Give "
                "truth_map=, a function from the true state to the filter's."
            )
        return x.astype(like.dtype)


def given_by_sensor(model: Model, given: Any, argument: str) -> dict[str, Any]:
    """A per-sensor argument that may be None, or leave some sensors out."""
    return {} if given is None else by_sensor(model, given, argument, partial=True)


def with_gaps(ys: dict[str, Array], present: dict[str, Array]) -> dict[str, Array]:
    """One row's readings, with NaN for those that are not present."""
    for name, mask in present.items():
        if mask.shape not in ((), (1,), ys[name].shape):
            raise ValueError(
                f"Each row of present must be one boolean, or {len(ys[name])}; got shape {mask.shape}."
            )
    return ys | {name: jnp.where(mask, ys[name], jnp.nan) for name, mask in present.items()}
