"""The Kalman filter's time update.

    F, Q  from the rule:  f(x) + w = f(m) + F (x - m) + noise,  with noise ~ N(0, Q)
    m- = f(m)
    P- = F P F' + Q

The rule decides what `F` and `Q` are: for the EKF, the Jacobian and the process noise. The form decides
how `P-` is computed and stored. Sums and differences of states are those of the model's space.
"""

import math
from typing import Any, cast

from jaxtyping import Array

from .._distributions.belief import lazy_cov
from .._engine.row import RowModel
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless, first_failure, nan_if_failed
from .._linalg import LazyCovariance, all_finite, is_covariance, matmul
from .._model.dynamics import Dynamics, linearized_transition
from .._model.noisy_function import Linearization
from .._spaces.spaces import normalised
from .settings import KalmanSettings


def predict(
    kalman: KalmanSettings, belief: Any, row: RowModel, about: Any = None, need_slope: bool = True
) -> tuple[Any, Linearization, Code]:
    """The belief moved into this row, the transition that moved it, and any failure.

    The dynamics are linearised under the belief `about`, if that is given. Without `need_slope`, the
    transition may come without its `F`.
    """
    rule, form = kalman.rule.keyed(row.subkey(0)), kalman.form
    dynamics, space = row.model.dynamics, row.space
    belief = kalman.anchored(row.model, belief)
    point, P = belief if about is None else about, lazy_cov(belief)

    # 1. Linearise. Sigma points give P- directly, and their F would cost an inverse.
    direct, P_direct = not need_slope and can_skip_slope(kalman, belief, row), None
    if direct:
        function = row.dynamics(belief.mean)
        (value, F, Q), P_direct = rule.propagate(function, belief.mean, P)
        code = function.code
    else:
        under = point.mean, lazy_cov(point), row.step, space
        (value, F, Q), code = linearized_transition(dynamics, rule.linearize, *under)
    if not dynamics.linear:
        code = first_failure(code, rule.fault(point.mean, lazy_cov(point)))

    # 2. The mean.
    if about is None:
        mean = normalised(space, value)
    else:
        mean = space.add(value, matmul(F, space.subtract(belief.mean, about.mean)))

    # 3. The covariance. A fading memory, P- = fading^2 F P F' + Q, counts as more noise.
    if kalman.fading != 1:
        Q += P.with_unbounded(None).mapped(math.sqrt(kalman.fading**2 - 1) * F)
    if Q.negative is not None:  # A sigma point has a negative weight.
        whole = P_direct or P.mapped(F) + Q
        definite = all_finite(whole.lower()) if form.factored else is_covariance(whole.matrix())
        definite |= ~all_finite(Q.negative)
        code = first_failure(code, fail_unless(definite, Cause.INDEFINITE))
        mean = nan_if_failed(mean, code)
    if P_direct is None:
        predicted = form.centred(form.predict(belief, mean, F, Q), space)
    else:
        predicted = form.pack(mean, P_direct)

    if direct:
        F, Q = cast(Array, None), LazyCovariance.of(Q.variances())
    finite = all_finite(predicted.mean, lazy_cov(predicted).variances())
    code = first_failure(code, fail_unless(finite, Cause.PREDICTION))
    return predicted, Linearization(mean, F, Q), code


def can_skip_slope(kalman: KalmanSettings, belief: Any, row: RowModel) -> bool:
    plain = kalman.fading == 1 and lazy_cov(belief).unbounded is None
    return plain and isinstance(row.model.dynamics, Dynamics) and not kalman.rule.local
