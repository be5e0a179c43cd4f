"""The Kalman filter's time update.

    F, Q  from the rule:  f(x) + w = f(m) + F (x - m) + noise,  with noise ~ N(0, Q)
    m- = f(m)
    P- = F P F' + Q

The rule decides what `F` and `Q` are: for the EKF, the Jacobian and the process noise. The form decides
how `P-` is computed and stored. Sums and differences of states are those of the model's space.
"""

import math
from typing import cast

import jax.numpy as jnp
from jaxtyping import Array

from .._distributions.belief import lazy_cov
from .._engine.row import RowModel
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless, first_failure, nan_if_failed
from .._linalg import LazyCovariance, all_finite, is_covariance, matmul
from .._model.dynamics import Dynamics, linearized_transition
from .._model.noisy_function import Linearization
from .._spaces.spaces import normalised
from .forms.base import AbstractForm, Belief
from .rules.base import AbstractRule


def predict(
    rule: AbstractRule,
    form: AbstractForm,
    belief: Belief,
    row: RowModel,
    fading: float = 1.0,
    about: Belief | None = None,
    need_slope: bool = True,
) -> tuple[Belief, Linearization, Code]:
    """The belief moved into this row, the transition that moved it, and any failure.

    The dynamics are linearised under the belief `about`, if that is given. Without `need_slope`, the
    transition may come without its `F`.
    """
    rule = rule.keyed(row.subkey(0))
    dynamics = row.model.dynamics
    space = row.space
    point = belief if about is None else about
    P = lazy_cov(belief)

    # 1. Linearise. Sigma points give P- directly, and their F would cost an inverse.
    plain = fading == 1 and P.unbounded is None and isinstance(dynamics, Dynamics)
    direct = plain and not need_slope and not rule.local
    if direct:
        function = row.dynamics(belief.mean)
        (value, F, Q), P_direct = rule.propagate(function, belief.mean, P)
        code = function.code
    else:
        P_direct = None
        (value, F, Q), code = linearized_transition(
            dynamics, rule.linearize, point.mean, lazy_cov(point), row.step, space
        )
    if not dynamics.linear:
        code = first_failure(code, rule.fault(point.mean, lazy_cov(point)))

    # 2. The mean.
    if about is None:
        mean = normalised(space, value)
    else:
        mean = space.add(value, matmul(F, space.subtract(belief.mean, about.mean)))

    # 3. The covariance. A fading memory, P- = fading^2 F P F' + Q, counts as more noise.
    if fading != 1:
        Q += P.with_unbounded(None).mapped(math.sqrt(fading**2 - 1) * F)
    if Q.negative is not None:  # A sigma point has a negative weight.
        whole = P_direct or P.mapped(F) + Q
        definite = all_finite(whole.lower()) if form.factored else is_covariance(whole.matrix())
        definite |= ~all_finite(Q.negative)
        code = first_failure(code, fail_unless(definite, Cause.INDEFINITE))
        mean = nan_if_failed(mean, code)
    if not (rule.local or dynamics.linear) and P.unbounded is None and len(mean) == P.size:
        # A deviation that the mean's own rounding hides is round-off, and points along it give wild slopes.
        hidden = float(jnp.finfo(mean.dtype).eps) / 4 * jnp.abs(mean)
        P_direct = (P_direct or P.mapped(F) + Q).exact_within(hidden)
    if P_direct is None:
        predicted = form.centred(form.predict(belief, mean, F, Q), space)
    else:
        predicted = form.pack(mean, P_direct)

    finite = all_finite(predicted.mean, lazy_cov(predicted).variances())
    code = first_failure(code, fail_unless(finite, Cause.PREDICTION))
    if direct:
        return (
            predicted,
            Linearization(mean, cast(Array, None), LazyCovariance.of(Q.variances())),
            code,
        )
    return predicted, Linearization(mean, F, Q), code
