"""A check of a model's derivatives, and of how it differs from a truth."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._base.spaces import AbstractSpace, shifted
from .._base.status import AbstractResult, Code, first_failure, raise_if_failed
from .._base.tables import Report, Table
from .._data.stamps import Time
from .._data.times import TimesLike
from .._engine.compiled import compiled
from .._engine.row import RowModel
from .._engine.timeline import Timeline, count_rows
from .._kalman.nominal import moved_from, seen_from
from .._linalg import matmul, round_off, safe_divide
from .._model.model import Model, sensor_label, state_space
from .._model.values import Inputs
from .design import Design
from .innovations import is_one_run

_LIMIT = {32: 3e-2, 64: 1e-4}


class ModelCheck(Report, AbstractResult):
    """Discrepancies at each row of the model's path without noise, by name. It prints as a report.

    Attributes:
        derivatives: The relative difference between each Jacobian and finite differences; NaN where
            either is not finite.
        differences: Against `truth_model`: the relative differences in value, Jacobian and noise at
            the same states, and `"path"`, the largest gap between the two paths, in prior deviations.
    """

    derivatives: dict[str, Float[Array, " T"]]
    differences: dict[str, Float[Array, " T"]]

    @property
    def problems(self) -> list[str]:
        """What is wrong with the derivatives, with the first row of each; read it outside `jit`."""
        found = []
        for name, errors in self.derivatives.items():
            wrong = np.asarray(errors) > _LIMIT[jnp.finfo(errors.dtype).bits]
            faults = {"is not finite": np.isnan(errors), "disagrees with finite differences": wrong}
            for what, rows in faults.items():
                if rows.any():
                    found.append(f"The Jacobian of {name} {what} at row {rows.argmax()}.")
        return found

    def _parts(self) -> list[str | Table] | None:
        if not is_one_run(self):
            return None
        against = "Jacobian against finite differences"
        figures = {f"{name}: {against}": x for name, x in self.derivatives.items()}
        figures |= {f"{name} against the truth": x for name, x in self.differences.items()}
        rows = [[name, f"{np.max(x):.2g}", str(np.argmax(x))] for name, x in figures.items()]
        verdict = self.problems or ["The derivatives are right."]
        failure = [] if self.ok else [str(self.status)]
        return [*verdict, *failure, Table(["", "largest", "row"], rows)]


def check_model(
    model: Model,
    *,
    truth_model: Model | None = None,
    steps: int | None = None,
    times: TimesLike | None = None,
    inputs: Inputs = None,
    t0: Time | None = None,
    k0: Int[ArrayLike, ""] = 0,
    throw: bool = True,
) -> ModelCheck:
    """Follow the path from the prior's mean, and check every Jacobian and transition matrix on it.

    Args:
        model: The model to check.
        truth_model: A model of the same state, to compare this one with.
        steps: The number of rows; `times` may stand in for it.
        times: As in `filter`.
        inputs: As in `filter`.
        t0: As in `filter`.
        k0: As in `filter`.
        throw: As in `filter`.

    Returns:
        The discrepancies at each row, and the `problems` among them. It prints as a report.

    Examples:
        >>> import kalmax as kx
        >>> distance = kx.Sensor(lambda x, step: (x**2) ** 0.5, 1)
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), distance)
        >>> kx.check_model(model, steps=2).problems
        ['The Jacobian of the sensor is not finite at row 0.']
    """
    timeline = Timeline(count_rows(steps, times), times, inputs, t0, k0)
    result = _check(Design.of(model, None, timeline, None, truth_model), truth_model is not None)
    return raise_if_failed(result, result.status, throw)


def _functions(row: RowModel, before: Array, at: Array | None = None) -> dict[str, tuple[Any, ...]]:
    """Each part as a function that gives its value, Jacobian, noise and code; its space; its argument."""

    def move(x: Array) -> tuple[Any, ...]:
        return moved_from(row.model.dynamics, x, row.step, row.space, row.moved)

    def read(name: str, x: Array) -> tuple[Any, ...]:
        function = row.sensors(x)[name]
        value, H, noise = seen_from(function, x)
        return value, H, noise.matrix(), function.code

    x: Array = move(before)[0] if at is None else at
    parts: dict[str, Any] = {"the dynamics": (move, row.space, before)}
    for name, function in row.sensors(x).items():
        parts[sensor_label(row.model, name)] = functools.partial(read, name), function.target, x
    return parts


def _relative(a: Array, b: Array, scales: Array) -> Array:
    """The worst row's difference between two Jacobians, for moves of these sizes."""
    usual = matmul(jnp.abs(a) + jnp.abs(b), scales) / 2
    return jnp.max(safe_divide(matmul(jnp.abs(a - b), scales), usual))


@compiled
def _check(design: Design, compare: bool) -> ModelCheck:
    (run, status), (world, _) = design.run.prepare(), design.truth_run().prepare()
    space, mean, std = state_space(run.model), run.model.prior.mean, run.model.prior.std
    scales = jnp.where(jnp.isfinite(std) & (std > 0), std, 1)

    def against_differences(function: Any, target: AbstractSpace, x: Array) -> Array:
        J = function(x)[1]

        def column(move: Array) -> Array:
            return target.subtract(*(function(shifted(space, x, m))[0] for m in (move, -move)))

        def error(length: Array) -> Array:
            moves = length * scales
            return _relative(J, jax.vmap(column)(jnp.diag(moves)).T / (2 * moves)[None], scales)

        # Curvature spoils a long difference and round-off a short one, so the best of three counts.
        errors = jax.vmap(error)(round_off(x) ** (1 / 3) * jnp.array([100, 1, 0.01], x.dtype))
        return jnp.where(jnp.all(jnp.isfinite(J)), jnp.nanmin(errors), jnp.nan)

    def body(carry: tuple[Array, Array], row: RowModel, columns: Any) -> tuple[Any, Code, Any]:
        parts = _functions(row, carry[0])
        values = {name: function(at) for name, (function, _, at) in parts.items()}
        derivatives = {name: against_differences(*part) for name, part in parts.items()}
        x, true_x, differences = values["the dynamics"][0], carry[1], {}
        if compare:
            true_parts = _functions(world.at(row.index, columns), carry[0], x)
            for name, (function, target, at) in true_parts.items():
                (value, J, noise, _), (own, own_J, own_noise, _) = function(at), values[name]
                reach = jnp.sqrt(matmul(J**2, scales**2) + jnp.diag(noise))
                gap = safe_divide(jnp.abs(target.subtract(own, value)), reach)
                weights = safe_divide(jnp.ones_like(reach), reach)
                differences[f"{name}: value"] = jnp.max(gap)
                differences[f"{name}: Jacobian"] = _relative(own_J, J, scales)
                differences[f"{name}: noise"] = _relative(own_noise, noise, weights)
            true_x = true_parts["the dynamics"][0](true_x)[0]
            differences["path"] = jnp.max(jnp.abs(space.subtract(x, true_x)) / scales)
        code = first_failure(*(value[3] for value in values.values()))
        return (x, true_x), code, (derivatives, differences)

    start = mean, design.as_filter_state(world.model.prior.mean, mean)
    _, status, (derivatives, differences) = run.sweep(
        body, start, status, world.columns(), name="model check"
    )
    return ModelCheck(status, derivatives, differences)
