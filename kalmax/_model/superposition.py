"""Independent models side by side, whose readings add up."""

import functools
import operator
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.arrays import check_count
from .._failures.status import Code, first_failure
from .._jax.trees import replaced
from .._linalg import LazyCovariance
from .._spaces.spaces import AbstractSpace, Euclidean
from .dynamics import AbstractDynamics, draw_transition, linearized_transition, roughness
from .laws.gaussian import GaussianLaw
from .model import Model
from .noisy_function import Linearization, Linearize, NoisyFunction
from .part import EvaluationPoint, function_at, linear_function, prepared_part
from .sensors import AbstractSensor, infinite_variances
from .values import Step


def _spans(sizes: tuple[int, ...], state: Array) -> Iterator[slice]:
    if len(state) != sum(sizes):
        raise ValueError(f"The parts have {sum(sizes)} elements, but the state has {len(state)}.")
    end = 0
    for size in sizes:
        start, end = end, end + size
        yield slice(start, end)


def _each_prepared(parts: tuple[Any, ...], dtype: Any, dt: Any) -> tuple[tuple[Any, ...], Code]:
    parts, codes = zip(*(prepared_part(part, dtype, dt) for part in parts), strict=True)
    return parts, first_failure(*codes)


class StackedDynamics(AbstractDynamics):
    """Each of `parts` moves its own stretch of the state."""

    parts: tuple[AbstractDynamics, ...]
    sizes: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, parts: tuple[AbstractDynamics, ...], sizes: tuple[int, ...]) -> None:
        self.parts, self.sizes = parts, sizes
        self.noise, self.noise_gain, self._names = None, None, None

    @property
    def linear(self) -> bool:
        return all(part.linear for part in self.parts)

    @property
    def continuous(self) -> bool:
        return any(part.continuous for part in self.parts)

    def _prepared(self, dtype: Any, dt: Float[Array, ""] | None) -> tuple[Self, Code]:
        parts, code = _each_prepared(self.parts, dtype, dt)
        return replaced(self, parts=parts), code

    def _roughness(self, dtype: Any) -> float:
        return max(roughness(part, dtype) for part in self.parts)

    def _function_at(self, point: EvaluationPoint) -> NoisyFunction:
        raise ValueError("This needs a model that is not made by superpose. Use KF, EKF or UKF.")

    def _transition(
        self, linearize: Linearize, x: Array, P: LazyCovariance, step: Step, space: AbstractSpace
    ) -> tuple[Linearization, Code]:
        each = [
            linearized_transition(part, linearize, x[span], P.rows(span), step, Euclidean())
            for part, span in zip(self.parts, _spans(self.sizes, x), strict=True)
        ]
        values, slopes, noises = zip(*(moved for moved, _ in each), strict=True)
        whole = jnp.concatenate(values), block_diag(*slopes), LazyCovariance.stack(noises)
        return Linearization(*whole), first_failure(*(code for _, code in each))

    def _draw(
        self, key: PRNGKeyArray, x: Array, step: Step, space: AbstractSpace
    ) -> tuple[Array, Code]:
        keys, spans = jax.random.split(key, len(self.parts)), _spans(self.sizes, x)
        each = [
            draw_transition(part, key, x[span], step, Euclidean())
            for part, key, span in zip(self.parts, keys, spans, strict=True)
        ]
        return jnp.concatenate([x for x, _ in each]), first_failure(*(code for _, code in each))


class SummedSensor(AbstractSensor):
    """Each of `parts` reads its own stretch of the state. The reading is their sum, with `noise`."""

    parts: tuple[AbstractSensor, ...]
    sizes: tuple[int, ...] = eqx.field(static=True)
    _only: int | None = eqx.field(static=True)  # the one part to read, without any noise

    def __init__(self, parts: Any, sizes: tuple[int, ...], noise: Any, gate: Any) -> None:
        self.parts, self.sizes, self.noise, self.gate = parts, sizes, noise, gate
        self.noise_gain, self.space, self.underweight, self._only = None, None, None, None

    @property
    def linear(self) -> bool:
        return all(part.linear for part in self.parts)

    def _prepared(self, dtype: Any, dt: Float[Array, ""] | None) -> tuple[Self, Code]:
        (whole, own), (parts, code) = (
            super()._prepared(dtype, dt),
            _each_prepared(self.parts, dtype, dt),
        )
        return replaced(whole, parts=parts), first_failure(own, code)

    def _function_at(self, point: EvaluationPoint) -> NoisyFunction:
        terms = []
        for i, span in enumerate(_spans(self.sizes, point.state)):
            if self._only in (None, i):
                at = point._replace(name=f"part {i} of {point.name}", state=point.state[span])
                terms.append((function_at(self.parts[i], at._replace(source=Euclidean())), span))
        if len(sizes := {function.size for function, _ in terms}) > 1:
            given = [function.size for function, _ in terms]
            raise ValueError(f"The parts' readings must be of one size to add up; got {given}.")
        zeros = jnp.zeros((sizes.pop(), len(point.state)), point.state.dtype)
        own = self if self._only is None else replaced(self, noise=GaussianLaw(zeros[:, 0]))
        whole = linear_function(own, point, "H", zeros, None, None)
        functions = [function for function, _ in terms]

        def total(x: Array, _: Array | None) -> Array:
            assert whole.law is not None
            y = functools.reduce(operator.add, (f.noiseless(x[span]) for f, span in terms))
            return y if whole.law.mean is None else y + whole.law.mean

        slope = None
        if whole.slope is not None and all(f.slope is not None for f in functions):
            after = len(point.state) - terms[-1][1].stop
            slope = jnp.concatenate([f.slope for f in functions], axis=1)  # pyright: ignore
            slope = jnp.pad(slope, ((0, 0), (terms[0][1].start, after)))
        if self._only is not None:
            return whole._replace(apply=total, slope=slope)
        return _with_noises(whole, functions)._replace(apply=total, slope=slope)


def _with_noises(whole: NoisyFunction, parts: list[NoisyFunction]) -> NoisyFunction:
    """With the parts' noises added to its own. Beside a distribution, `superpose` saw that they are 0."""
    code = first_failure(whole.code, *(function.code for function in parts))
    if whole.law is not None and not whole.law.gaussian:
        return whole._replace(code=code)
    covs: list[Any] = [function.added for function in (whole, *parts)]
    added = functools.reduce(operator.add, covs)
    masks, codes = zip(*map(infinite_variances, (whole, *parts)), strict=True)
    infinite = functools.reduce(operator.or_, (mask for mask in masks if mask is not None))
    law = GaussianLaw(added.matrix(), infinite)
    return whole._replace(added=added, law=law, code=first_failure(code, *codes))


def with_one_part(model: Model, part: int) -> Model:
    """A superposed model whose sensor reads only what this part adds, without noise."""
    if not isinstance(model.sensor, SummedSensor):
        raise ValueError("part= needs a model that kalmax.models.superpose made.")
    part = check_count(part, "part", least=0, most=len(model.sensor.parts) - 1)
    return replaced(model, sensor=replaced(model.sensor, _only=part))
