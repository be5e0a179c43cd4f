"""The named Gaussian filters. Each picks a rule, and takes the keywords of `AbstractGaussianMethod`."""

import dataclasses
from typing import Any

import equinox as eqx

from .._base.arrays import as_count, as_setting, check_type
from .._model.values import as_matrix
from .algorithm import KalmanAlgorithm
from .method import AbstractGaussianMethod
from .rules.base import AbstractRule
from .rules.central_difference import CentralDifference
from .rules.gauss_hermite import GaussHermite
from .rules.monte_carlo import MonteCarlo
from .rules.quadrature import MAX_POINTS
from .rules.sigma_points import AbstractSigmaPointRule, SigmaPoints
from .rules.taylor import FirstOrder, SecondOrder
from .rules.unscented import Unscented


class KF(AbstractGaussianMethod):
    """The Kalman filter, which is exact for a linear model and refuses any other."""

    @property
    def _rule(self) -> AbstractRule:
        return FirstOrder()

    def _algorithm(self) -> KalmanAlgorithm:
        return dataclasses.replace(super()._algorithm(), linear_only=True)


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


class SigmaPointFilter(AbstractGaussianMethod):
    """A Gaussian filter whose sigma points are those of your own rule."""

    rule: AbstractSigmaPointRule

    def __check_init__(self) -> None:
        check_type(self.rule, AbstractSigmaPointRule, "rule", "a kalmax.AbstractSigmaPointRule")

    @property
    def _rule(self) -> AbstractRule:
        return SigmaPoints(self.rule)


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

    def _algorithm(self) -> KalmanAlgorithm:
        return dataclasses.replace(super()._algorithm(), fixed_gain=self.K)
