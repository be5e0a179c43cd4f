"""A check of a model's derivatives, and of how it differs from a truth."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._data.stamps import Time
from .._data.times import TimesLike
from .._display.tables import Report, Table
from .._engine.compiled import compiled
from .._engine.row import RowModel
from .._engine.timeline import Timeline, count_rows
from .._failures.status import AbstractResult, Code, first_failure, raise_if_failed
from .._jax.captions import Caption
from .._jax.trees import run_if, tree_full
from .._kalman.nominal import first_order, moved_from, seen_from
from .._linalg import LazyCovariance, matmul, round_off, safe_divide, safe_sqrt
from .._model.dynamics import Dynamics, linearized_transition
from .._model.model import Model, labels_of, sensor_label, state_space
from .._model.noisy_function import Linearization, NoisyFunction
from .._model.values import Inputs
from .._spaces.labels import Names, mean_places
from .._spaces.spaces import AbstractSpace, shifted
from .design import Design
from .innovations import is_one_run

_LIMIT = {32: 3e-2, 64: 1e-4}
_DYNAMICS, _IN_NOISE = "the dynamics", " in its noise"
# The lengths of the differences, beside the usual one. Curvature spoils a long difference and round-off
# a short one, so the best counts. A noise may be very small beside the value that it moves.
_STATE_LENGTHS = (100, 1, 0.01)
_NOISE_LENGTHS = (1e10, 1e8, 1e6, 1e4, *_STATE_LENGTHS)

Discrepancy = tuple[Float[Array, ""], Int[Array, " 2"]]
"""The relative error of a Jacobian's worst row; and that row, with its worst column."""


class ModelCheck(Report, AbstractResult):
    """Discrepancies at each row of the model's path without noise, by name. It prints as a report.

    Attributes:
        derivatives: The relative difference between each Jacobian and finite differences; NaN where
            either is not finite.
        differences: Against `truth_model`: the relative differences in value, Jacobian and noise at
            the same states, and `"path"`, the largest gap between the two paths, in prior deviations.
        noise_derivatives: As `derivatives`, for the Jacobian in each noise that is not additive.
    """

    derivatives: dict[str, Float[Array, " T"]]
    differences: dict[str, Float[Array, " T"]]
    noise_derivatives: dict[str, Float[Array, " T"]]
    _worst: dict[str, Int[Array, "T 2"]] | None
    _names: Names | None = eqx.field(static=True)

    @property
    def problems(self) -> list[str]:
        """What is wrong with the derivatives, with the first row of each; read it outside `jit`."""
        found = []
        for name, errors in self._jacobians().items():
            wrong = np.asarray(errors) > _LIMIT[jnp.finfo(errors.dtype).bits]
            faults = {"is not finite": np.isnan(errors), "disagrees with finite differences": wrong}
            for what, rows in faults.items():
                if rows.any():
                    where = self._element(name, row := int(rows.argmax()))
                    found.append(f"The Jacobian of {name} {what} at row {row}{where}.")
        return found

    def _jacobians(self) -> dict[str, Array]:
        noises = (self.noise_derivatives or {}).items()
        return self.derivatives | {name + _IN_NOISE: errors for name, errors in noises}

    def _element(self, name: str, row: int) -> str:
        """The element at fault, for a model whose states have names."""
        if self._names is None or self._worst is None:
            return ""
        i, j = np.asarray(self._worst[name])[row]
        output = self._names[i] if name.startswith(_DYNAMICS) else f"element {i}"
        if np.isnan(self._jacobians()[name][row]):  # A NaN spreads along its row.
            return f", in the slope of {output}"
        cause = f"noise {j}" if name.endswith(_IN_NOISE) else self._names[j]
        return f", in the slope of {output} along {cause}"

    def _parts(self) -> list[str | Table] | None:
        if not is_one_run(self):
            return None
        against = "Jacobian against finite differences"
        figures = {f"{name}: {against}": x for name, x in self._jacobians().items()}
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

    That takes in the Jacobian in any noise that is not additive. If the states have names, a problem
    names the element at fault.

    Args:
        model: The model to check.
        truth_model: A model of the same state, to compare this one with.
        steps: The number of rows; `times` or `inputs` may stand in for it.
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
    timeline = Timeline(count_rows(steps, times, inputs), times, inputs, t0, k0)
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
    parts: dict[str, Any] = {_DYNAMICS: (move, row.space, before)}
    for name, function in row.sensors(x).items():
        parts[sensor_label(row.model, name)] = functools.partial(read, name), function.target, x
    return parts


def _shares(a: Array, b: Array, scales: Array, floor: Array | float = 0) -> Float[Array, "m n"]:
    """Each element's share in its row's relative difference between two Jacobians, for such moves."""
    usual = matmul(jnp.abs(a) + jnp.abs(b), scales) / 2 + floor
    return safe_divide(jnp.abs(a - b) * scales[None], usual[:, None])


def _relative(a: Array, b: Array, scales: Array) -> Array:
    return jnp.max(_shares(a, b, scales).sum(axis=1))


def _differences(at: Callable[[Array], Array], target: AbstractSpace, moves: Array) -> Array:
    """The Jacobian at zero by central differences, with this move along each axis."""
    columns = jax.vmap(lambda move: target.subtract(at(move), at(-move)))(jnp.diag(moves))
    return columns.T / (2 * moves)[None]


def _at_each_length(shares: Callable[[Array], Array], lengths: Any, J: Array) -> Array:
    """`(lengths, m, n)`, and infinite where a difference is not finite."""
    each = jax.vmap(shares)(round_off(J) ** (1 / 3) * jnp.array(lengths, J.dtype))
    return jnp.where(jnp.isnan(each), jnp.inf, each)


def _discrepancy(J: Array, shares: Float[Array, "m n"]) -> Discrepancy:
    errors = jnp.where(jnp.isfinite(J).all(axis=1), shares.sum(axis=1), jnp.inf)
    i = jnp.argmax(errors)
    place = jnp.stack([i, jnp.argmax(shares[i])]).astype(jnp.int32)
    return jnp.where(jnp.isinf(errors[i]), jnp.nan, errors[i]), place


def _in_noise(function: NoisyFunction, x: Array) -> Discrepancy:
    assert function.inner is not None
    deviations, target = safe_sqrt(function.inner.variances()), function.target
    scales, centre = jnp.where(deviations > 0, deviations, 1), function.noiseless(x)

    def at(w: Array) -> Array:
        return function.apply(x, w)

    J = jax.jacfwd(lambda w: target.subtract(at(w), centre))(jnp.zeros_like(scales))
    # A slope may rightly be zero, so its error counts against all that the noise does.
    effect = jnp.nan_to_num(matmul(jnp.abs(_differences(at, target, scales)), scales))
    places = mean_places(target, len(centre))
    sizes = jnp.stack([jnp.ones_like(x[0]) if i is None else jnp.abs(centre[i]) for i in places])
    rounding = safe_divide(jnp.finfo(x.dtype).eps * sizes, effect + matmul(jnp.abs(J), scales))
    usual, limit = round_off(x) ** (1 / 3), _LIMIT[jnp.finfo(x.dtype).bits]

    def shares(length: Array) -> Array:
        found = _shares(J, _differences(at, target, length * scales), scales, effect)
        # A slope of zero would agree with a move that is rounded away, or one that saturates.
        needless = (length > 10 * usual) & (1000 * rounding / length < limit)
        return found + jnp.where(needless, jnp.inf, rounding / length)[:, None] / len(scales)

    each = _at_each_length(shares, _NOISE_LENGTHS, J)  # Each row has a noise of its own size.
    return _discrepancy(J, each[each.sum(axis=2).argmin(axis=0), jnp.arange(len(J))])


def _noise_discrepancies(row: RowModel, before: Array, x: Array) -> dict[str, Discrepancy]:
    """For each part whose noise is an argument of its function."""
    sensors = {sensor_label(row.model, n): f for n, f in row.sensors(x).items()}
    found = {name: _in_noise(f, x) for name, f in sensors.items() if f.inner is not None}
    parts = jax.tree.leaves(row.model.dynamics, is_leaf=lambda node: isinstance(node, Dynamics))
    if all(part.additive for part in parts if isinstance(part, Dynamics)):
        return found

    def move() -> Discrepancy:
        each, done = [], [0]

        def watched(function: NoisyFunction, mean: Array, cov: LazyCovariance) -> Linearization:
            """A rule sees each function that the dynamics are made of, in the state's order."""
            if function.inner is not None:
                error, place = _in_noise(function, mean)
                each.append((error, place + jnp.array([done[0], 0], jnp.int32)))
            done[0] += function.tangent_size
            return first_order(function, mean, cov)

        exact = LazyCovariance.of(jnp.zeros_like(row.model.prior.std))
        linearized_transition(row.model.dynamics, watched, before, exact, row.step, row.space)
        errors, places = map(jnp.stack, zip(*each, strict=True))
        return errors.max(), places[errors.argmax()]

    return {_DYNAMICS: run_if(row.moved, move, lambda shapes: tree_full(shapes, 0))} | found


@compiled
def _check(design: Design, compare: bool) -> ModelCheck:
    (run, status), (world, _) = design.run.prepare(), design.truth_run().prepare()
    space, mean, std = state_space(run.model), run.model.prior.mean, run.model.prior.std
    scales = jnp.where(jnp.isfinite(std) & (std > 0), std, 1)

    def in_state(function: Any, target: AbstractSpace, x: Array) -> Discrepancy:
        J = function(x)[1]

        def at(move: Array) -> Array:
            return function(shifted(space, x, move))[0]

        def shares(length: Array) -> Array:
            return _shares(J, _differences(at, target, length * scales), scales)

        each = _at_each_length(shares, _STATE_LENGTHS, J)
        return _discrepancy(J, each[each.sum(axis=2).max(axis=1).argmin()])

    def body(carry: tuple[Array, Array], row: RowModel, columns: Any) -> tuple[Any, Code, Any]:
        parts = _functions(row, carry[0])
        values = {name: function(at) for name, (function, _, at) in parts.items()}
        x, true_x, differences = values[_DYNAMICS][0], carry[1], {}
        slopes = {name: in_state(*part) for name, part in parts.items()}
        noises = _noise_discrepancies(row, carry[0], x)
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
            true_x = true_parts[_DYNAMICS][0](true_x)[0]
            differences["path"] = jnp.max(jnp.abs(space.subtract(x, true_x)) / scales)
        code = first_failure(*(value[3] for value in values.values()))
        return (x, true_x), code, (slopes, noises, differences)

    start = mean, design.as_filter_state(world.model.prior.mean, mean)
    _, status, (slopes, noises, differences) = run.sweep(
        body, start, status, world.columns(), name="model check"
    )
    worst = {name: place for name, (_, place) in slopes.items()}
    worst |= {name + _IN_NOISE: place for name, (_, place) in noises.items()}
    slopes, noises = ({name: error for name, (error, _) in x.items()} for x in (slopes, noises))
    names = run.model.tangent_names and Caption(
        labels_of(run.model).captions(run.model.tangent_names)
    )
    return ModelCheck(status, slopes, differences, noises, worst, names)
