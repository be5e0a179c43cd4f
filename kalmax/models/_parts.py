"""Series from parts: an ARIMA process, a regression, and the sum of any such models."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._analysis.lyapunov import stationary_cov
from .._checks.arrays import Numbers, as_floats, check_count, check_type, float_dtype
from .._data.frames import by_position
from .._display.reprs import PublicModule
from .._distributions.belief import AbstractBelief, lazy_cov
from .._distributions.gaussian import Gaussian, gaussian
from .._distributions.information import Information
from .._failures.status import nan_unless
from .._jax.trees import cast, is_traced, replaced
from .._kalman.forms.information import InformationForm
from .._kalman.nominal import moved_from
from .._linalg import LazyCovariance, round_off
from .._markers.markers import resolve
from .._markers.stationary import for_polynomial
from .._model.derived_prior import (
    AbstractDerivedPrior,
    derived,
    held_prior,
    part_within,
    with_derived_prior,
)
from .._model.dynamics import AbstractDynamics, LinearDynamics, with_names
from .._model.gates import AbstractGate
from .._model.joint import is_tied_to_process
from .._model.laws.belief import beliefs_within
from .._model.model import Model, has_named_sensors, require_model
from .._model.noisy_function import NoisyFunction
from .._model.part import EvaluationPoint, has_gaussian_noise, linear_function
from .._model.sensors import LinearSensor
from .._model.superposition import StackedDynamics, SummedSensor
from .._model.values import Covariance, Step
from .._spaces.labels import Names, as_names, distinct, numbered
from .._spaces.spaces import Euclidean
from ._arguments import as_constants, as_level


class _Arima(AbstractDynamics):
    """The series and its differences, and then Harvey's companion form of the last difference."""

    ar: Any
    ma: Any
    mean: Any
    d: int = eqx.field(static=True)

    linear: ClassVar[bool] = True
    counts_rows: ClassVar[bool] = True
    _repr_shown = ("ar", "ma")

    def __init__(self, ar: Any, ma: Any, noise: Any, mean: Any, d: int, names: Names) -> None:
        self.ar, self.ma, self.noise, self.mean, self.d = ar, ma, noise, mean, d
        self.noise_gain, self._names = None, names

    def _function_at(self, point: EvaluationPoint) -> NoisyFunction:
        ar, ma, mean = cast((self.ar, self.ma, self.mean), point.state.dtype)
        r, d, dtype = _order(ar, ma), self.d, point.state.dtype
        ar = jnp.pad(ar.reshape(-1), (0, r - ar.size))
        gain = jnp.pad(jnp.append(jnp.ones(1, dtype), ma), (0, r - 1 - ma.size))
        companion = jnp.column_stack([ar, jnp.eye(r, r - 1, dtype=dtype)])
        offset = mean.reshape(()) * (jnp.eye(r, dtype=dtype)[0] - ar)

        def summed(rows: Array) -> Array:
            """Whatever moves the last difference moves each sum of it alike."""
            return jnp.concatenate([rows[:1]] * d + [rows])

        sums = jnp.asarray(np.triu(np.ones((d + r, d))), dtype)
        F = jnp.concatenate([sums, summed(companion)], axis=1)
        part = replaced(self, noise_gain=summed(gain)[:, None])
        return linear_function(part, point, "F", F, None, summed(offset))


def _order(ar: Array, ma: Array) -> int:
    return max(ar.size, ma.size + 1)


class _StationaryPrior(AbstractDerivedPrior):
    def given(self, dynamics: Any) -> AbstractBelief:
        return _stationary_start(resolve(part_within(dynamics, _Arima)), self.zero)


@eqx.filter_jit
def _stationary_start(dynamics: _Arima, zero: Float[Array, ""]) -> AbstractBelief:
    """Flat in the sums, and stationary in the rest; NaN if the autoregression is not stationary."""
    d, r = dynamics.d, _order(dynamics.ar, dynamics.ma)
    _, F, Q, _ = moved_from(dynamics, jnp.full(d + r, zero), Step(), Euclidean())
    P, stable = stationary_cov(F[d:, d:], Q[d:, d:], continuous=False)
    mean = jnp.pad(dynamics.mean.astype(zero.dtype).reshape(1), (0, r - 1))
    settled = gaussian(nan_unless(stable, mean), nan_unless(stable, P))
    return _joint([Information.flat(d, zero.dtype), settled], zero) if d else settled


@jax.jit
def _joint(beliefs: list[AbstractBelief], zero: Float[Array, ""]) -> AbstractBelief:
    """The belief about independent states together. It is flat wherever one of them is."""
    beliefs = cast(beliefs, zero.dtype)
    mean = jnp.concatenate([belief.mean for belief in beliefs])
    cov = LazyCovariance.stack([lazy_cov(belief) for belief in beliefs])
    if cov.unbounded is None:
        return gaussian(mean, cov.matrix())
    square = jnp.pad(cov.unbounded, ((0, 0), (0, len(mean) - cov.unbounded.shape[1])))
    return InformationForm().pack(mean, cov.with_unbounded(square))


def _check_stationary(ar: Array, order: int) -> None:
    if is_traced(ar) or not ar.size:
        return
    polynomial = np.append(1, -np.asarray(ar, float))
    roots = np.roots(polynomial)
    largest = np.abs(roots).max()
    # So small a change in the coefficients would put a root on the circle.
    margin = np.abs(np.polyval(polynomial, np.exp(1j * np.angle(roots)))).min()
    if not (largest < 1 and margin > round_off(ar) * order * np.abs(polynomial[1:]).sum()):
        raise ValueError(
            "ar must be stationary: every root of 1 - ar[0] z - ar[1] z^2 - ... must lie outside the "
            f"unit circle, but one has modulus {1 / largest:.4g}. For a unit root, raise d instead."
        )


def arima(ar: Numbers, ma: Numbers, noise: Numbers, *, d: int = 0, mean: Numbers = 0) -> Model:
    """A whole model of an evenly spaced ARIMA series, which is read without further noise.

    The `d`-th difference `w` of the series, less `mean`, follows
    `w[k] = ar[0] w[k-1] + ... + e[k] + ma[0] e[k-1] + ...`, which has the signs of statsmodels. The
    prior is stationary in `w` and flat in its sums, so the likelihood is exact. It is worked out from
    `dynamics.ar`, `ma`, `noise` and `mean`, and follows them as they are learned.

    The first element of the state is the series. Give a gap as a row of NaN.

    Args:
        ar: The autoregressive coefficients, lag 1 first; `[]` for none. Learn them with
            `learn.stationary`.
        ma: The moving-average coefficients, likewise. `learn.stationary` keeps them invertible.
        noise: The variance of `e`.
        d: How many times the series is differenced.
        mean: The mean of `w`. With `d=1` it is the drift for each row.

    Returns:
        The model, with a sensor of one element.

    Examples:
        >>> import kalmax as kx
        >>> model = kx.models.arima([0.5], [], noise=3.0, mean=10.0)
        >>> print(model.prior.mean, model.prior.std)
        [10.] [2.]
        >>> print(kx.forecast(model, kx.filter(model, [14.0]), steps=2).mean[:, 0])
        [12. 11.]

    References:
        Durbin and Koopman (2012), Time Series Analysis by State Space Methods, 2nd edition, Oxford
        University Press, sections 3.4 and 5.6.
    """
    ar = as_constants(for_polynomial(ar, moving_average=False), "ar", 1)
    ma = as_constants(for_polynomial(ma, moving_average=True), "ma", 1)
    values = ar, ma, as_level(noise, "noise"), as_constants(mean, "mean", 0)
    plain, d = resolve(values), check_count(d, "d", least=0)
    _check_stationary(plain[0], _order(*plain[:2]))
    names = (
        "arima",
        *(f"difference_{i + 1}" for i in range(d)),
        *(f"carry_{i}" for i in range(1, _order(*plain[:2]))),
    )
    dtype = float_dtype(*resolve([x for x in (ar, ma, noise, mean) if np.size(resolve(x))]))
    sensor = LinearSensor(np.eye(1, len(names)), 0)
    model = Model(Gaussian(np.zeros(len(names)), 0), _Arima(*values, d, names), sensor)
    return with_derived_prior(model, _StationaryPrior(as_floats(0, "zero", dtype)))


class _Regressors(PublicModule):
    size: int = eqx.field(static=True)
    columns: Names | None = eqx.field(static=True)

    def __call__(self, step: Step) -> Array:
        if self.columns is not None:
            if step.u is None or eqx.is_array(step.u):
                raise TypeError(
                    f"This regression reads {list(self.columns)} by name, so inputs must be a frame "
                    "or a dict that has them."
                )
            if isinstance(step.u, Mapping) and (absent := set(self.columns) - step.u.keys()):
                raise ValueError(
                    f"inputs lacks the regressors {sorted(absent)}; it has {[*step.u]}."
                )
            return jnp.stack([jnp.reshape(step.u[name], ()) for name in self.columns])[None]
        u = by_position(step.u)
        if not eqx.is_array(u) or u.ndim > 1 or u.size != self.size:
            given = "none" if u is None else f"rows like {jax.tree.map(jnp.shape, u)}"
            raise ValueError(
                f"This regression needs inputs of shape (T, {self.size}), which hold its "
                f"regressors; got {given}."
            )
        return u.reshape(1, self.size)


def regression(
    size: int | Sequence[str],
    drift: Numbers = 0,
    *,
    noise: Covariance = 0,
    prior: AbstractBelief | None = None,
) -> Model:
    """A whole model of a series that is linear in its `inputs`. The state is the coefficients.

    For an intercept, add a column of ones. A regressor may be NaN where the reading is missing.

    Args:
        size: The number of regressors, which are then all the columns of `inputs`. Or their names,
            which pick them from a frame or a dict, and name the state too.
        drift: The variance that a coefficient gains at each row: one for all, or one for each.
        noise: The variance of a reading. Give it here, or to `superpose`.
        prior: By default flat, which without drift gives least squares.

    Returns:
        The model, with a sensor of one element.

    Examples:
        >>> import kalmax as kx
        >>> line = kx.models.regression(2, noise=1.0)
        >>> result = kx.filter(line, [1.0, 3.0, 5.0], inputs=[[1, 0], [1, 1], [1, 2]])
        >>> print(result.final.mean.round(2))
        [1. 2.]

    References:
        Durbin and Koopman (2012), Time Series Analysis by State Space Methods, 2nd edition, Oxford
        University Press, section 3.6.
    """
    columns = None if np.ndim(size) == 0 and not isinstance(size, str) else as_names(size, "size")
    count = check_count(size if columns is None else len(columns), "size")
    dynamics = LinearDynamics(np.eye(count), as_level(drift, "drift", count))
    dynamics = with_names(dynamics, columns or numbered(count, "beta"))
    prior = Information.flat(count) if prior is None else prior
    return Model(prior, dynamics, LinearSensor(_Regressors(count, columns), noise))


class _JointPrior(AbstractDerivedPrior):
    parts: tuple[Any, ...]

    def given(self, dynamics: Any) -> AbstractBelief:
        stack = part_within(dynamics, StackedDynamics)
        return _joint(list(map(derived, self.parts, stack.parts)), self.zero)


def _check_part(model: Model, name: str) -> None:
    require_model(model, name)
    sensor = model.sensor
    if has_named_sensors(model) or model.space is not None or is_tied_to_process(model):
        raise ValueError(
            f"{name} must have one unnamed sensor, and no space. Its sensor must share no noise "
            "with its process."
        )
    if any(option is not None for option in (sensor.space, sensor.gate, sensor.underweight)):
        raise ValueError(
            f"The sensor of {name} must have no space, gate or underweight. Give superpose the gate."
        )
    if beliefs_within(sensor) or not has_gaussian_noise(sensor):
        raise ValueError(
            f"The sensor noise of {name} must be additive and Gaussian. Give superpose any other."
        )


def _is_noiseless(sensor: Any) -> bool:
    noise = sensor.noise
    zero = eqx.is_array(noise) and not is_traced(noise) and not np.any(np.asarray(noise))
    return zero and all(map(_is_noiseless, getattr(sensor, "parts", ())))


def superpose(*models: Model, noise: Covariance = 0, gate: AbstractGate | None = None) -> Model:
    """The model of a series that is the sum of independent ones.

    The state is each part's in turn, under its names. The parts' values are in `dynamics.parts` and
    `sensor.parts`, where markers stay learnable. `kalmax.fitted(model, result, part=i)` gives what one
    part adds to the reading.

    Args:
        *models: Models with one sensor each, such as those of `trend_and_season`, `arima` and
            `regression`. Their priors may be Gaussian or flat, and they all see the same `inputs`.
        noise: The variance of a reading, beyond the parts' own sensor noise. If they have none, it may
            be a `StudentT` or a `Mixture`.
        gate: A gate on the reading.

    Returns:
        The model of the sum.

    Examples:
        >>> import kalmax as kx
        >>> cycle = kx.models.arima([0.8], [], noise=1.0)
        >>> model = kx.models.superpose(kx.models.regression(["price"]), cycle, noise=0.1)
        >>> print(model.names, model.prior.std.round(2))
        ('price', 'arima') [ inf 1.67]

    References:
        West and Harrison (1997), Bayesian Forecasting and Dynamic Models, 2nd edition, Springer,
        section 6.2.
    """
    if not models:
        raise ValueError("superpose needs at least one model.")
    priors = []
    for i, model in enumerate(models):
        _check_part(model, f"part {i}")
        priors.append(eqx.filter_eval_shape(lambda model: resolve(model.prior), model))
        check_type(priors[-1], Gaussian | Information, f"The prior of part {i}", "Gaussian or flat")
    means = [eqx.filter_eval_shape(lambda prior: prior.mean, prior) for prior in priors]
    sizes = tuple(mean.size for mean in means)
    own = LinearSensor(1, noise, gate=gate)
    sensor = SummedSensor(tuple(model.sensor for model in models), sizes, own.noise, own.gate)
    gaussian_noise = has_gaussian_noise(sensor)
    if not gaussian_noise and not all(map(_is_noiseless, sensor.parts)):
        raise ValueError("With a Mixture or StudentT noise, each part's sensor noise must be 0.")
    names = [
        name
        for i, (model, size) in enumerate(zip(models, sizes, strict=True))
        for name in model.names or numbered(size, f"part_{i}")
    ]
    dynamics = StackedDynamics(tuple(model.dynamics for model in models), sizes)
    whole = Model(Gaussian(np.zeros(len(names)), 0), with_names(dynamics, distinct(names)), sensor)
    zero = as_floats(0, "zero", np.result_type(*(mean.dtype for mean in means)))
    return with_derived_prior(whole, _JointPrior(zero, tuple(map(held_prior, models))))
