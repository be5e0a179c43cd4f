"""Time-correlated noise, as extra states that a shaping filter drives.

Maybeck (1979), Stochastic Models, Estimation, and Control, volume 1, Academic Press.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.arrays import check_type
from .._display.reprs import PublicModule
from .._distributions.belief import in_space, lazy_cov
from .._distributions.gaussian import Gaussian, gaussian, layout_of, stored_cov
from .._failures.status import Code, first_failure
from .._jax.trees import replaced
from .._linalg import LazyCovariance, matmul
from .._markers.markers import Joined, resolve
from .._spaces.labels import numbered
from .._spaces.spaces import AbstractSpace, Euclidean, Product, shifted, tangent_size
from .derived_prior import follows_markers
from .dynamics import AbstractDynamics, default_names, draw_transition, linearized_transition
from .joint import with_correlations
from .model import (
    Model,
    as_given,
    by_sensor,
    require_model,
    sensors_of,
    state_space,
    with_more_names,
)
from .noisy_function import Linearization, Linearize, NoisyFunction
from .part import EvaluationPoint, function_at, prepared_part
from .sensors import AbstractSensor
from .values import Step, Value, as_matrix, matrix_at, optional


def add_shaping_filter(
    model: Model,
    dynamics: AbstractDynamics,
    prior: Gaussian,
    *,
    into_sensor: Value | Mapping[str, Value] | None = None,
    into_state: Value | None = None,
) -> Model:
    """A model whose state ends with extra elements `s`, which carry time-correlated noise.

    The model's own white noises stay as they are. Markers stay learnable, by `fit`.

    Args:
        model: A model with a Gaussian prior.
        dynamics: How `s` moves, such as `kalmax.models.gauss_markov(variance, time_constant)`.
        prior: The belief about `s`, usually its stationary distribution.
        into_sensor: A matrix `C` that adds `C s` to the reading; a dict of them for named sensors.
        into_state: A matrix `G` that adds `G s`, from the row before, to each discrete transition.

    Returns:
        The model of the longer state.

    Examples:
        A level, read by a sensor whose bias drifts:

        >>> import kalmax as kx
        >>> level = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 0.01), kx.LinearSensor(1, 0.1))
        >>> drift = kx.models.gauss_markov(variance=4.0, time_constant=30.0)
        >>> model = kx.add_shaping_filter(level, drift, kx.Gaussian(0, 4.0), into_sensor=1)
        >>> print(model.prior.std)
        [1. 2.]

    References:
        Maybeck (1979). Stochastic Models, Estimation, and Control, volume 1. Academic Press.
    """
    require_model(model)
    if follows_markers(model):
        raise ValueError(
            "This model's prior follows its learned values, which a shaping filter would freeze. Add the "
            "correlated noise as one more part, with kalmax.models.superpose."
        )
    check_type(dynamics, AbstractDynamics, "dynamics", "dynamics, such as models.gauss_markov(...)")
    for name, belief in (("prior", prior), ("The model's prior", model.prior)):
        check_type(belief, Gaussian, name, "a Gaussian")
    if into_sensor is None and into_state is None:
        raise ValueError(
            "Give into_sensor= or into_state=, to say where the correlated noise enters."
        )
    if into_state is not None and model.dynamics.continuous:
        raise ValueError(
            "into_state is for discrete dynamics; give an SDE the extra states itself."
        )
    priors: Any = model.prior, in_space(prior, Euclidean(), "prior")
    size, extra = (len(resolve(belief.mean)) for belief in priors)
    blocks = _BlockDiagonal((size, extra), tuple(layout_of(belief) for belief in priors))
    joint = gaussian(
        Joined.of(jnp.append, *(belief.mean for belief in priors)),
        Joined.of(blocks, *(stored_cov(belief) for belief in priors)),
    )
    into = {} if into_sensor is None else by_sensor(model, into_sensor, "into_sensor", partial=True)
    own, sensors = state_space(model), {}
    for name, sensor in sensors_of(model).items():
        C = optional(as_matrix, into.get(name), "into_sensor")
        sensors[name] = _ShapedSensor(sensor, C, own, size)
    G = optional(as_matrix, into_state, "into_state")
    shaped = _ShapedDynamics(model.dynamics, dynamics, G, own, size)
    space = None if model.space is None else Product((model.space, size), (None, extra))
    added = default_names(dynamics) or ()
    added = added if len(added) == extra else numbered(extra, "s")
    whole = Model(joint, shaped, as_given(model, sensors), space=space)
    # The shaping filter's own noise is tied to none of the model's.
    whole = with_correlations(whole, lambda a, C, b: _Padded(C, extra) if a is None else C, model)
    return with_more_names(whole, model, added)


class _BlockDiagonal(NamedTuple):
    """The covariance of independent Gaussians, from what each of them stores."""

    sizes: tuple[int, ...]
    layouts: tuple[str, ...]

    def __call__(self, *stored: Any) -> Array:
        beliefs = map(gaussian, map(jnp.zeros, self.sizes), stored, self.layouts)
        return LazyCovariance.stack([lazy_cov(belief) for belief in beliefs]).matrix()


class _Padded(PublicModule):
    """A matrix of any kind, with rows of zeros below it."""

    value: Any
    rows: int = eqx.field(static=True)

    def __call__(self, step: Step) -> Array:
        matrix = self.value(step) if callable(self.value) else self.value
        return jnp.pad(jnp.atleast_2d(jnp.asarray(matrix)), ((0, self.rows), (0, 0)))


class _ShapedDynamics(AbstractDynamics):
    """`base` moves the first `size` elements of the state, and `shaping` the rest."""

    base: AbstractDynamics
    shaping: AbstractDynamics
    into_state: Any
    base_space: AbstractSpace
    size: int = eqx.field(static=True)

    _repr_hidden = ("base_space", "size")

    def __init__(self, base: Any, shaping: Any, G: Any, space: AbstractSpace, size: int) -> None:
        self.base, self.shaping, self.into_state = base, shaping, G
        self.base_space, self.size, self.noise, self.noise_gain = space, size, None, None
        self._names = None

    @property
    def linear(self) -> bool:
        return self.base.linear and self.shaping.linear

    @property
    def continuous(self) -> bool:
        return self.base.continuous or self.shaping.continuous

    def _prepared(self, dtype: Any, dt: Float[Array, ""] | None) -> tuple[Self, Code]:
        base, first = prepared_part(self.base, dtype, dt)
        shaping, second = prepared_part(self.shaping, dtype, dt)
        return replaced(self, base=base, shaping=shaping), first_failure(first, second)

    def _function_at(self, point: EvaluationPoint) -> NoisyFunction:
        raise ValueError("This method needs a model without a shaping filter. Use EKF or UKF.")

    def _gain(self, step: Step, s: Array) -> Array:
        shape = tangent_size(self.base_space, self.size), len(s)
        given = jnp.zeros(shape, s.dtype) if self.into_state is None else self.into_state
        return matrix_at(given, step, s.dtype, "into_state", shape)

    def _transition(
        self, linearize: Linearize, x: Array, P: LazyCovariance, step: Step, space: AbstractSpace
    ) -> tuple[Linearization, Code]:
        (x, s), space = jnp.split(x, [self.size]), self.base_space
        G = self._gain(step, s)
        P_x, P_s = P.rows(slice(len(G))), P.rows(slice(len(G), None))
        own, first = linearized_transition(self.base, linearize, x, P_x, step, space)
        extra, second = linearized_transition(self.shaping, linearize, s, P_s, step, Euclidean())
        value = jnp.concatenate([shifted(space, own.value, matmul(G, s)), extra.value])
        F = jnp.block([[own.slope, G], [jnp.zeros_like(G.T), extra.slope]])
        Q = LazyCovariance.stack([own.noise, extra.noise])
        return Linearization(value, F, Q), first_failure(first, second)

    def _draw(
        self, key: PRNGKeyArray, x: Array, step: Step, space: AbstractSpace
    ) -> tuple[Array, Code]:
        (x, s), keys = jnp.split(x, [self.size]), jax.random.split(key)
        own, first = draw_transition(self.base, keys[0], x, step, self.base_space)
        extra, second = draw_transition(self.shaping, keys[1], s, step, Euclidean())
        own = self.base_space.add(own, matmul(self._gain(step, s), s))
        return jnp.concatenate([own, extra]), first_failure(first, second)


class _ShapedSensor(AbstractSensor):
    """`base` reads the first `size` elements of the state, and `into_sensor` adds the rest."""

    base: AbstractSensor
    into_sensor: Any
    base_space: AbstractSpace
    size: int = eqx.field(static=True)

    def __init__(self, base: AbstractSensor, C: Any, space: AbstractSpace, size: int) -> None:
        self.into_sensor, self.base_space, self.size = C, space, size
        self.space, self.gate, self.underweight = base.space, base.gate, base.underweight
        # The noise stays on the outside, where methods look for a mixture.
        self.noise, self.noise_gain = base.noise, None
        self.base = replaced(base, noise=None, gate=None)

    def _repr_items(self) -> dict[str, Any]:
        base = replaced(self.base, noise=self.noise, gate=self.gate)
        return {"base": base, "into_sensor": self.into_sensor}

    @property
    def linear(self) -> bool:
        return self.base.linear

    @property
    def additive(self) -> bool:
        return getattr(self.base, "additive", True)

    def _function_at(self, point: EvaluationPoint) -> NoisyFunction:
        x, s = jnp.split(point.state, [self.size])
        base = replaced(self.base, noise=self.noise)
        own = function_at(base, point._replace(state=x, source=self.base_space))
        shape = own.tangent_size, len(s)
        given = jnp.zeros(shape, s.dtype) if self.into_sensor is None else self.into_sensor
        C = matrix_at(given, point.step, s.dtype, f"into_sensor for {point.name}", shape)

        def function(state: Array, v: Array | None) -> Array:
            x, s = state[: self.size], state[self.size :]
            return shifted(own.target, own.apply(x, v), matmul(C, s))

        slope = None if own.slope is None else jnp.concatenate([own.slope, C], axis=1)
        return own._replace(apply=function, source=point.source, slope=slope)
