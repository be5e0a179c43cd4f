"""The named Gaussian filters. Each picks a rule, and takes the keywords of `GaussianOptions`."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._model.beliefs import AbstractBelief
from .._model.information import may_be_flat
from .._model.model import Model
from .._model.values import Step, as_matrix, matrix_at
from .forms.base import Linear
from .gaussian import AbstractGaussianMethod
from .options import as_count, as_setting
from .rules.axes import CentralDifference, Unscented
from .rules.base import AbstractRule
from .rules.quadrature import MAX_POINTS, GaussHermite, MonteCarlo
from .rules.taylor import FirstOrder, SecondOrder


class KF(AbstractGaussianMethod):
    """The Kalman filter, which is exact for a linear model and refuses any other."""

    @property
    def _rule(self) -> AbstractRule:
        return FirstOrder()

    def _check(self, model: Model, belief: AbstractBelief) -> None:
        if not model.linear:
            raise ValueError(
                "KF needs a linear model: LinearDynamics or LinearSDE, and LinearSensor, on vectors "
                "or angles. Use EKF or UKF."
            )
        super()._check(model, belief)


class EKF(AbstractGaussianMethod):
    """The extended Kalman filter, with Jacobians by forward mode."""

    @property
    def _rule(self) -> AbstractRule:
        return FirstOrder()


class SecondOrderEKF(AbstractGaussianMethod):
    """The Gaussian second-order filter, with Hessians by forward mode."""

    @property
    def _rule(self) -> AbstractRule:
        return SecondOrder()


class UKF(AbstractGaussianMethod):
    """The scaled unscented filter, with points `alpha sqrt(n + kappa)` deviations from the mean.

    The centre's weight may be negative. With `beta >= alpha**2` the covariance is valid even so.
    A small `alpha` magnifies round-off by `1 / alpha**2`; it is a failure when that outgrows a
    deviation, as it soon does in float32.
    """

    alpha: float = eqx.field(default=1.0, static=True, converter=as_setting)
    beta: float = eqx.field(default=2.0, static=True, converter=as_setting)
    kappa: float = eqx.field(default=0.0, static=True, converter=as_setting)

    def __check_init__(self) -> None:
        if self.alpha <= 0:
            raise ValueError(f"alpha must be positive; got {self.alpha}.")

    @property
    def _rule(self) -> AbstractRule:
        return Unscented(self.alpha, self.beta, self.kappa)


class CKF(AbstractGaussianMethod):
    """The cubature filter: `2 n` points of equal weight, exact for means up to degree three."""

    @property
    def _rule(self) -> AbstractRule:
        return Unscented(1.0, 0.0, 0.0)


class GHKF(AbstractGaussianMethod):
    """The Gauss-Hermite filter: a grid of `order ** n` points, refused past a million."""

    order: int = eqx.field(default=3, static=True, converter=as_count("order", 2, MAX_POINTS))

    @property
    def _rule(self) -> AbstractRule:
        return GaussHermite(self.order)


class CDKF(AbstractGaussianMethod):
    """The central-difference filter, with points `interval` deviations from the mean."""

    interval: float = eqx.field(default=3**0.5, static=True, converter=as_setting)

    def __check_init__(self) -> None:
        if self.interval < 1:
            raise ValueError(f"interval must be at least 1; got {self.interval}.")

    @property
    def _rule(self) -> AbstractRule:
        return CentralDifference(self.interval)


class MCKF(AbstractGaussianMethod):
    """The Monte Carlo filter: up to a million random points, matched to the belief's two moments.

    It takes `key=` from the verb.
    """

    samples: int = eqx.field(static=True, converter=as_count("samples", 2, MAX_POINTS))

    @property
    def _rule(self) -> AbstractRule:
        return MonteCarlo(self.samples)


def _as_gains(K: Any) -> Any:
    if isinstance(K, dict):
        return {name: _as_gains(gain) for name, gain in K.items()}
    if callable(K):
        raise TypeError("K must be a matrix or a PerRow; got a function.")
    return as_matrix(K, "K")


class FixedGain(AbstractGaussianMethod):
    """A filter with a gain of your choice, and the true covariance of its error.

    Attributes:
        K: The gain: a matrix, a `PerRow` or a marker, or a dict of them for named sensors. The
            columns of missing and rejected elements are left out. A nonlinear model is linearised
            as by `EKF`.
    """

    K: Any = eqx.field(converter=_as_gains)

    def __init__(self, K: Any, *, form: str = "covariance", fading: float = 1.0) -> None:
        self.K, self.form, self.fading = K, form, fading
        self.iterations, self.damping, self.consider = 1, 0.0, ()

    @property
    def _rule(self) -> AbstractRule:
        return FirstOrder()

    @property
    def _optimal(self) -> bool:
        return False

    def _check(self, model: Model, belief: AbstractBelief) -> None:
        model._by_name(self.K, "K")
        if may_be_flat(belief):
            raise ValueError(
                'FixedGain cannot start from a flat prior. Use KF(form="information").'
            )

    def _gain(self, model: Model, belief: Any, linear: Linear) -> Array:
        shape, dtype = (linear.H.shape[1], None), linear.H.dtype
        gains = model._by_name(self.K, "K").values()
        K = jnp.concatenate([matrix_at(each, Step(), dtype, "K", shape) for each in gains], 1)
        if K.shape[1] != len(linear.H):
            raise ValueError(f"K must have {len(linear.H)} columns, one for each element of a "
                             f"reading; got {K.shape[1]}.")  # fmt: skip
        return K
