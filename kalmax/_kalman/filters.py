"""The named Gaussian filters. Each picks a rule, and takes the keywords of `AbstractGaussianMethod`."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx

from .._checks.arrays import Numbers, as_count, as_setting
from .._model.values import PerRow, as_matrix
from .algorithm import KalmanAlgorithm
from .method import AbstractGaussianMethod
from .rules.base import AbstractRule
from .rules.central_difference import CentralDifference
from .rules.gauss_hermite import GaussHermite
from .rules.monte_carlo import MonteCarlo
from .rules.quadrature import MAX_POINTS
from .rules.sigma_points import AbstractSigmaPointRule, SigmaPoints, as_rule
from .rules.taylor import FirstOrder, SecondOrder
from .rules.unscented import Unscented

Gain = Numbers | PerRow | dict[str, Any]


class KF(AbstractGaussianMethod):
    """The Kalman filter, which is exact for a linear model and refuses any other.

    Args:
        form: How uncertainty is stored; see `AbstractGaussianMethod` for this and the rest.
        iterations: Passes of each update.
        damping: The fraction of each pass's move to hold back.
        fading: A factor of 1 or more that forgets old data.
        consider: Names or indices of the states that readings never change.

    Examples:
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 0), kx.LinearSensor(1, 1))
        >>> print(kx.filter(model, [2.0, 4.0, 6.0], kx.KF(form="sqrt")).mean[:, 0].round(2))
        [1. 2. 3.]

    References:
        Kalman (1960). A new approach to linear filtering and prediction problems. Journal of Basic
        Engineering.
    """

    _rule: ClassVar[AbstractRule] = FirstOrder()
    _linear_only = True


class EKF(AbstractGaussianMethod):
    """The extended Kalman filter, with Jacobians by forward mode.

    Args:
        form: How uncertainty is stored; see `AbstractGaussianMethod` for this and the rest.
        iterations: Passes of each update.
        damping: The fraction of each pass's move to hold back.
        fading: A factor of 1 or more that forgets old data.
        consider: Names or indices of the states that readings never change.

    Examples:
        >>> import kalmax as kx
        >>> moments = kx.transform(lambda x: x**2, kx.Gaussian(1, 4), kx.EKF())
        >>> print(moments.mean.round(2), moments.cov.round(2))  # the true ones are 5 and 48
        [1.] [[16.]]

    References:
        Jazwinski (1970). Stochastic Processes and Filtering Theory. Academic Press.
    """

    _rule: ClassVar[AbstractRule] = FirstOrder()


class SecondOrderEKF(AbstractGaussianMethod):
    """The Gaussian second-order filter, with Hessians by forward mode.

    Args:
        form: How uncertainty is stored; see `AbstractGaussianMethod` for this and the rest.
        iterations: Passes of each update.
        damping: The fraction of each pass's move to hold back.
        fading: A factor of 1 or more that forgets old data.
        consider: Names or indices of the states that readings never change.

    Examples:
        >>> import kalmax as kx
        >>> moments = kx.transform(lambda x: x**2, kx.Gaussian(1, 4), kx.SecondOrderEKF())
        >>> print(moments.mean.round(2), moments.cov.round(2))  # both exact
        [5.] [[48.]]

    References:
        Jazwinski (1970). Stochastic Processes and Filtering Theory. Academic Press.
    """

    _rule: ClassVar[AbstractRule] = SecondOrder()


class UKF(AbstractGaussianMethod):
    """The scaled unscented filter, with points `alpha sqrt(n + kappa)` deviations from the mean.

    The centre's weight may be negative. With `beta >= alpha**2` the covariance is valid even so.
    A small `alpha` magnifies round-off by `1 / alpha**2`; it is a failure when that outgrows a
    deviation, as it soon does in float32.

    Args:
        alpha: A positive factor on the points' distance from the mean; by default 1.
        beta: Extra weight for the centre in the covariance; the default of 2 suits a Gaussian.
        kappa: Added to the size `n` in that distance; by default 0. It must exceed `-n`.
        form: How uncertainty is stored; see `AbstractGaussianMethod` for this and the rest.
        iterations: Passes of each update.
        damping: The fraction of each pass's move to hold back.
        fading: A factor of 1 or more that forgets old data.
        consider: Names or indices of the states that readings never change.

    Examples:
        >>> import kalmax as kx
        >>> moments = kx.transform(lambda x: x**2, kx.Gaussian(1, 4), kx.UKF())
        >>> print(moments.mean.round(2), moments.cov.round(2))  # both exact
        [5.] [[48.]]

    References:
        Julier (2002). The scaled unscented transformation. American Control Conference.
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
    """The cubature filter: `2 n` points of equal weight, exact for means up to degree three.

    Args:
        form: How uncertainty is stored; see `AbstractGaussianMethod` for this and the rest.
        iterations: Passes of each update.
        damping: The fraction of each pass's move to hold back.
        fading: A factor of 1 or more that forgets old data.
        consider: Names or indices of the states that readings never change.

    Examples:
        >>> import kalmax as kx
        >>> moments = kx.transform(lambda x: x**2, kx.Gaussian(1, 4), kx.CKF())
        >>> print(moments.mean.round(2), moments.cov.round(2))  # the true variance is 48
        [5.] [[16.]]

    References:
        Arasaratnam and Haykin (2009). Cubature Kalman filters. IEEE Transactions on Automatic Control.
    """

    _rule: ClassVar[AbstractRule] = Unscented(alpha=1.0, beta=0.0, kappa=0.0)


class GHKF(AbstractGaussianMethod):
    """The Gauss-Hermite filter: a grid of `order ** n` points, refused past a million.

    Args:
        order: The points along each axis, from 2; by default 3. Means are exact to degree `2 order - 1`.
        form: How uncertainty is stored; see `AbstractGaussianMethod` for this and the rest.
        iterations: Passes of each update.
        damping: The fraction of each pass's move to hold back.
        fading: A factor of 1 or more that forgets old data.
        consider: Names or indices of the states that readings never change.

    Examples:
        >>> import kalmax as kx
        >>> moments = kx.transform(lambda x: x**2, kx.Gaussian(1, 4), kx.GHKF(3))
        >>> print(moments.mean.round(2), moments.cov.round(2))  # both exact
        [5.] [[48.]]

    References:
        Ito and Xiong (2000). Gaussian filters for nonlinear filtering problems. IEEE Transactions on
        Automatic Control.
    """

    order: int = eqx.field(default=3, static=True, converter=as_count("order", 2, MAX_POINTS))

    @property
    def _rule(self) -> AbstractRule:
        return GaussHermite(self.order)


class CDKF(AbstractGaussianMethod):
    """The central-difference filter, with points `interval` deviations from the mean.

    Args:
        interval: At least 1. The default, the square root of 3, suits a Gaussian.
        form: How uncertainty is stored; see `AbstractGaussianMethod` for this and the rest.
        iterations: Passes of each update.
        damping: The fraction of each pass's move to hold back.
        fading: A factor of 1 or more that forgets old data.
        consider: Names or indices of the states that readings never change.

    Examples:
        >>> import kalmax as kx
        >>> moments = kx.transform(lambda x: x**2, kx.Gaussian(1, 4), kx.CDKF())
        >>> print(moments.mean.round(2), moments.cov.round(2))  # both exact
        [5.] [[48.]]

    References:
        Nørgaard, Poulsen and Ravn (2000). New developments in state estimation for nonlinear systems.
        Automatica.
    """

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

    Args:
        samples: How many points. They must outnumber the dimensions.
        form: How uncertainty is stored; see `AbstractGaussianMethod` for this and the rest.
        iterations: Passes of each update.
        damping: The fraction of each pass's move to hold back.
        fading: A factor of 1 or more that forgets old data.
        consider: Names or indices of the states that readings never change.

    Examples:
        >>> import jax
        >>> import kalmax as kx
        >>> key = jax.random.key(0)
        >>> moments = kx.transform(lambda x: x**2, kx.Gaussian(1, 4), kx.MCKF(20), key=key)
        >>> print(moments.mean.round(2))  # exact for a quadratic, whatever the key
        [5.]

    References:
        Kotecha and Djurić (2003). Gaussian particle filtering. IEEE Transactions on Signal Processing.
    """

    samples: int = eqx.field(static=True, converter=as_count("samples", 2, MAX_POINTS))

    @property
    def _rule(self) -> AbstractRule:
        return MonteCarlo(self.samples)


class SigmaPointFilter(AbstractGaussianMethod):
    """A Gaussian filter whose sigma points are those of your own rule.

    Args:
        rule: An instance of your subclass of `AbstractSigmaPointRule`.
        form: How uncertainty is stored; see `AbstractGaussianMethod` for this and the rest.
        iterations: Passes of each update.
        damping: The fraction of each pass's move to hold back.
        fading: A factor of 1 or more that forgets old data.
        consider: Names or indices of the states that readings never change.

    Examples:
        >>> import numpy as np
        >>> import kalmax as kx
        >>> class Cubature(kx.AbstractSigmaPointRule):
        ...     def points(self, n):
        ...         axes = np.sqrt(n) * np.eye(n)
        ...         return np.vstack([axes, -axes]), np.full(2 * n, 0.5 / n)
        >>> kx.SigmaPointFilter(Cubature(), form="sqrt").rule
        Cubature()

    References:
        Särkkä (2013). Bayesian Filtering and Smoothing. Cambridge University Press.
    """

    rule: AbstractSigmaPointRule = eqx.field(static=True, converter=as_rule)

    @property
    def _rule(self) -> AbstractRule:
        return SigmaPoints(self.rule)


def _as_gains(K: Gain) -> Any:
    if isinstance(K, dict):
        return {name: _as_gains(gain) for name, gain in K.items()}
    if callable(K):
        raise TypeError("K must be a matrix or a PerRow; got a function.")
    return as_matrix(K, "K")


class FixedGain(AbstractGaussianMethod):
    """A filter with a gain of your choice, and the true covariance of its error.

    Args:
        K: The gain: a matrix, a `PerRow` or a marker, or a dict of them for named sensors. The
            columns of missing and rejected elements are left out. A nonlinear model is linearised
            as by `EKF`.
        form: How uncertainty is stored; see `AbstractGaussianMethod`.
        fading: A factor of 1 or more that forgets old data.

    Examples:
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 0), kx.LinearSensor(1, 1))
        >>> print(kx.filter(model, [8.0, 8.0, 8.0], kx.FixedGain(0.5)).mean[:, 0].round(2))
        [4. 6. 7.]

    References:
        Gelb, editor (1974). Applied Optimal Estimation. MIT Press.
    """

    K: Any = eqx.field(converter=_as_gains)

    _rule: ClassVar[AbstractRule] = FirstOrder()
    _repr_hidden = ("iterations", "damping", "consider")

    def __init__(self, K: Gain, *, form: str = "covariance", fading: float = 1.0) -> None:
        self.K, self.form, self.fading = K, form, fading
        self.iterations, self.damping, self.consider = 1, 0.0, ()

    def _algorithm(self) -> KalmanAlgorithm:
        return dataclasses.replace(super()._algorithm(), fixed_gain=self.K)
