"""What dynamics and sensors share: from their values and noises to a noisy function at one row.

Both are public, so their hooks are underscore methods. Only this module calls them: others use
`function_at` and `prepared_part`.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._checks.arrays import noting
from .._data.frames import by_position
from .._display.reprs import PublicModule
from .._distributions.belief import AbstractBelief, in_space, is_valid
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless, nan_if_failed
from .._jax.masked_gradients import HARMLESS, Rowwise, at_row
from .._jax.traces import checked_trace, reads_any
from .._jax.trees import cast, replaced
from .._linalg import matmul
from .._spaces.labels import quaternion_starts
from .._spaces.spaces import AbstractSpace, Euclidean, check_point_size, is_flat, tangent_size
from .laws.base import AbstractLaw
from .laws.belief import BeliefLaw
from .laws.gaussian import AbstractSensorNoise, GaussianLaw, scale_of, scaled_law, with_scale
from .noisy_function import NoisyFunction, output_of
from .values import Step, covariance_at, matrix_at, vector_at

Part = TypeVar("Part", bound="AbstractPart")


class EvaluationPoint(NamedTuple):
    """Where dynamics or a sensor are evaluated."""

    name: str  # for error messages
    step: Step
    state: Float[Array, " size"]  # the mean or the point that is being moved or read
    source: AbstractSpace
    target: AbstractSpace
    size: int | None = None  # of the output, if that is known
    present: Bool[Array, " m"] | None = None  # the elements of a reading that will be used

    def masked(self, value: Array, by_row: bool = True, fill: float = 0) -> Array:
        """`value` without the NaN that only missing elements read, which would spoil gradients."""
        if self.present is None or not eqx.is_inexact_array(value):
            return value
        if by_row and value.shape[:1] == self.present.shape:
            unread = ~self.present.reshape(-1, *[1] * (value.ndim - 1))
        else:
            unread = ~jnp.any(self.present)
        return jnp.where(unread & jnp.isnan(value), fill, value)


class AbstractPart(PublicModule):
    """What dynamics and sensors share: a noise, and how it enters."""

    noise: Any
    noise_gain: Any

    linear: ClassVar[bool] = False
    """Whether the part is affine in the state, with additive noise."""
    _bad_noise: ClassVar[Cause]
    _allows_infinite_noise: ClassVar[bool] = False

    @abc.abstractmethod
    def _function_at(self, point: EvaluationPoint) -> NoisyFunction:
        """The part at one row."""

    def _prepared(self, dtype: Any, dt: Float[Array, ""] | None) -> tuple[Self, Code]:
        """The part with constant work done and checked ahead of the loop; `dt` is a usual step."""
        value = scale_of(self.noise)
        value = jnp.asarray(value, dtype) if eqx.is_array_like(value) else value
        if not isinstance(value, jax.Array | AbstractBelief):
            return self, 0
        noise, code = self._checked_noise(with_scale(self.noise, value), dtype, in_loop=False)
        return replaced(self, noise=noise), code

    def _checked_noise(self, value: Any, dtype: Any, in_loop: bool) -> tuple[AbstractLaw, Code]:
        """The law of a noise whose numbers are at hand."""
        value = cast(value, dtype)
        if isinstance(value, AbstractBelief):
            law = BeliefLaw(in_space(value, Euclidean(), "noise"))
            return law, fail_unless(is_valid(value), self._bad_noise)
        law, valid = GaussianLaw.checked(scale_of(value), in_loop, self._allows_infinite_noise)
        if isinstance(value, AbstractSensorNoise):
            law, also_valid = scaled_law(value, law)
            valid &= also_valid
        return law, fail_unless(valid, self._bad_noise)


def noise_adapts(part: AbstractPart) -> bool:
    """Whether Gaussian methods weigh each reading by how well it fits: see `AbstractLaw.adapts`."""
    noise = part.noise
    return (
        noise.adapts if isinstance(noise, AbstractLaw) else isinstance(noise, AbstractSensorNoise)
    )


def has_gaussian_noise(part: AbstractPart) -> bool:
    """Whether the noise is additive, Gaussian and about zero."""
    noise = part.noise
    other = AbstractBelief | AbstractSensorNoise
    gaussian = noise.gaussian if isinstance(noise, AbstractLaw) else not isinstance(noise, other)
    return gaussian and getattr(part, "additive", True)


def function_at(part: AbstractPart, point: EvaluationPoint) -> NoisyFunction:
    return part._function_at(point)


def prepared_part(part: Part, dtype: Any, dt: Float[Array, ""] | None) -> tuple[Part, Code]:
    return part._prepared(dtype, dt)


def linear_function(
    part: AbstractPart, point: EvaluationPoint, symbol: str, M: Any, control: Any, offset: Any
) -> NoisyFunction:
    """The noisy function `M x + control u + offset`."""
    name = f"{symbol} of {point.name}"
    M = matrix_at(M, point.step, point.state.dtype, name, (None, len(point.state)))
    _check_output(point, len(M), f"{name} has {len(M)} rows")
    M, shift = point.masked(M), known_shift(point, control, offset, len(M))

    def function(x: Array, _: Array | None) -> Array:
        return matmul(M, x) if shift is None else matmul(M, x) + shift

    flat = is_flat(point.source) and is_flat(point.target)
    return _with_additive_noise(part, point, function, len(M), M if flat else None)


def known_shift(
    point: EvaluationPoint, control: Any, offset: Any, size: int
) -> Float[Array, " n"] | None:
    """`control u + offset`; None if there is neither."""
    dtype, shift = point.state.dtype, None
    if offset is not None:
        name = f"The offset of {point.name}"
        shift = point.masked(vector_at(offset, point.step, dtype, name, size))
    if control is None:
        return shift
    u = by_position(point.step.u)
    if not eqx.is_array(u) or u.ndim > 1:
        given = "none" if u is None else f"rows like {jax.tree.map(jnp.shape, u)}"
        raise ValueError(
            f"{point.name} has a control matrix, so inputs must be an array with one vector for "
            f"each row (step.u, in predict and update); got {given}."
        )
    u = jnp.asarray(u, dtype).reshape(-1)
    name = f"The control of {point.name}, for inputs of size {len(u)},"
    control = point.masked(matrix_at(control, point.step, dtype, name, (size, len(u))))
    if point.present is not None:
        # A NaN input spoils only the elements that are present and have a gain on it.
        absent = ~jnp.isfinite(u)
        read = (control != 0) & (point.present[:, None] if size == len(point.present) else True)
        u = jnp.where(absent & ~read.any(axis=0), 0, u)
    pushed = matmul(control, u)
    return pushed if shift is None else pushed + shift


def user_function(
    part: AbstractPart, point: EvaluationPoint, symbol: str, f: Any, additive: bool
) -> NoisyFunction:
    """The noisy function of the user's `f(x, step)` or `f(x, w, step)`."""
    dtype, step, name = point.state.dtype, point.step, f"{symbol} of {point.name}"
    _check_quaternion(f, point.source, len(point.state), name)
    noise, code = (None, 0) if additive else _noise_at(part, point, None)

    def evaluate(f: Any, x: Array, w: Any, u: Any = step.u, k: Array = step.k) -> Array:
        row = step._replace(u=u, k=k)
        if noise is None:
            return output_of(f(x, row), dtype, name)
        return output_of(f(x, w if noise.mean is None else w + noise.mean, row), dtype, name)

    inner = None if noise is None else noise.covariance()
    w = None if inner is None else jnp.zeros(inner.size, dtype)
    inputs = "None, without inputs=" if step.u is None else jax.tree.map(jnp.shape, step.u)
    with noting(
        f"{name} was given a state of {len(point.state)} elements, and a kalmax.Step(t, dt, u, k) "
        f"whose u is {'' if step.u is None else 'shaped '}{inputs}."
    ):
        row = () if point.present is None else (step.u, step.k)
        jaxpr = checked_trace(functools.partial(evaluate, f), name, point.state, w, *row)
    size = jaxpr.outvars[0].aval.shape[0]  # pyright: ignore
    # Only what differs from row to row can be NaN at a gap alone.
    varies = isinstance(f, Rowwise) or reads_any(jaxpr, len(jax.tree.leaves((point.state, w))))

    def function(x: Array, w: Any) -> Array:
        if point.present is not None and varies:
            y = at_row(lambda f, row: evaluate(f, x, w, row.u, row.k), f, step)
        else:
            y = evaluate(f, x, w)
        return point.masked(y, fill=HARMLESS)

    _check_output(point, size, f"{name} returns {size} elements")
    if additive:
        return _with_additive_noise(part, point, function, size, None)
    return NoisyFunction(function, inner, None, size, point.source, point.target, None, noise, code)


def _check_quaternion(f: Any, space: AbstractSpace, size: int, name: str) -> None:
    """A ready model's function says where it reads a quaternion, and whether it needs the space too."""
    start = getattr(f, "quaternion_start", None) if isinstance(f, PublicModule) else None
    if start is None or start in (starts := quaternion_starts(space, size)):
        return
    if starts:
        raise ValueError(
            f"{name} reads a quaternion from element {start}, but the model's space has one from "
            f"{starts[0]}. Make the two agree; a sensor takes start={starts[0]}."
        )
    if is_flat(space) and getattr(f, "needs_space", True):
        raise ValueError(f"{name} reads a quaternion. Give Model space=kalmax.Quaternion({start}).")


def _with_additive_noise(
    part: AbstractPart,
    point: EvaluationPoint,
    function: Callable[..., Array],
    size: int,
    slope: Array | None,
) -> NoisyFunction:
    noise, code = _noise_at(part, point, tangent_size(point.target, size))
    mean, spaces = noise.mean, (point.source, point.target)

    def biased(x: Array, _: Array | None) -> Array:
        y = function(x, None)
        return y if mean is None else point.target.add(y, mean)

    return NoisyFunction(biased, None, noise.covariance(), size, *spaces, slope, noise, code)


def _noise_at(
    part: AbstractPart, point: EvaluationPoint, size: int | None
) -> tuple[AbstractLaw, Code]:
    """The noise as it enters; `size` is None where it is an argument of the function."""
    dtype, name = point.state.dtype, f"The noise of {point.name}"
    gain = None
    if part.noise_gain is not None:
        gain_name = f"The noise_gain of {point.name}"
        gain = matrix_at(part.noise_gain, point.step, dtype, gain_name, (size, None))
        gain = point.masked(gain, by_row=size is not None)
    noise, code = part.noise, 0
    if not isinstance(noise, AbstractLaw):
        if not isinstance(noise, AbstractBelief):
            noise, own = covariance_at(scale_of(noise), point.step, dtype, name), point
            if gain is not None and size is not None and point.present is not None:
                own = point._replace(present=jnp.any((gain != 0) & point.present[:, None], axis=0))
            noise = own.masked(own.masked(noise, size is not None).T, size is not None)
        noise, code = part._checked_noise(with_scale(part.noise, noise), dtype, in_loop=True)
        noise = nan_if_failed(noise, code)
    size = size if gain is None else gain.shape[1]
    size = noise.source_size if size is None else size
    if size is None:
        raise ValueError(
            f"{name} is not additive, so it needs a vector or matrix, which fixes its size; got a scalar."
        )
    if noise.source_size not in (None, size):
        why = "" if gain is None else ", one for each column of noise_gain"
        raise ValueError(f"{name} must have size {size}{why}; got {noise.source_size}.")
    return noise.entering(size, gain), code


def _check_output(point: EvaluationPoint, size: int, fact: str) -> None:
    if point.size not in (None, size):
        state = f"the state has {point.size}."
        reading = f"each row of its ys has {point.size}. Is ys transposed, or a batch?"
        raise ValueError(f"{fact}, but {state if point.name == 'the dynamics' else reading}")
    check_point_size(point.target, size, f"The output of {point.name}")
