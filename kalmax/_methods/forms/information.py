"""The information matrix, to which each sensor adds its own.

While part of the state is still unknown, the belief follows the exact diffuse recursions of Durbin
and Koopman: the limit of a prior whose variance in those directions grows without bound.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._linalg import (
    Spread,
    all_finite,
    diagonal,
    drop_residue,
    gram,
    invert_lower,
    log_diagonal,
    matmul,
    orthogonalise,
    outer,
    round_off,
    sandwich,
    symmetrise,
    total,
    triangularise,
    whitener,
)
from ..._model.beliefs import gaussian
from ..._model.information import Information
from ..._model.status import Cause, Code, unless
from ..._model.trees import assembled
from .base import AbstractForm, Correction, Linear, nan_unless
from .scalars import Scalar, decorrelate, one_by_one, strictly
from .sequential import optimal_scalar, scalar_joseph


class InformationForm(AbstractForm):
    singular: ClassVar[Cause] = Cause.EXACT_STATE

    def pack(self, mean: Float[Array, " size"], spread: Spread) -> Information:
        P, A = symmetrise(spread.cov()), spread.unbounded
        if A is None:
            return _belief(mean, P, _inverse(P)[0], None)
        A = A if A.shape == P.shape else triangularise(A)
        Y = lax.cond(_any(A), lambda: _limiting_inverse(P, A), lambda: _inverse(P)[0])
        return _belief(mean, P, Y, A)

    def holds(self, belief: Any) -> bool:
        return isinstance(belief, Information) and belief._known is not None

    def fault(self, belief: Information) -> Code:
        return unless(all_finite(belief.matrix), Cause.EXACT_STATE)

    def update(self, belief: Information, linear: Linear) -> Correction:
        if belief._unknown is None:
            return _add_information(belief, linear)
        return lax.cond(
            _any(belief._unknown), self._diffuse_update, _add_information, belief, linear
        )

    def reverse(self, spread: Spread, H: Array, noise: Spread) -> tuple[Array, Spread]:
        A = spread.unbounded
        if A is None:
            return super().reverse(spread, H, noise)

        def diffuse() -> tuple[Array, Array, Array]:
            probe = Linear(H, noise, jnp.eye(len(H), dtype=H.dtype))
            (P, left), result = one_by_one(_take_in, (spread.cov(), A), spread.variances(), probe)
            return result.shift, P, left

        def determined() -> tuple[Array, Array, Array]:
            K, rest = AbstractForm.reverse(self, spread.with_unbounded(None), H, noise)
            return K, rest.cov(), A

        K, P, left = lax.cond(_any(A), diffuse, determined)
        return K, Spread.of(P).with_unbounded(left)

    def _diffuse_update(self, belief: Information, linear: Linear) -> Correction:
        spread = belief._spread()
        assert spread.unbounded is not None
        start = spread.cov(), spread.unbounded
        (P, A), result = strictly(*one_by_one(_take_in, start, spread.variances(), linear))
        mean = belief.mean + result.shift
        Y = _limiting_inverse(P, A)
        return Correction(
            _belief(mean, P, Y, A), nan_unless(all_finite(Y), result.nis), result.log_det
        )


def _any(A: Array) -> Bool[Array, ""]:
    return jnp.any(A != 0)


def _belief(mean: Array, P: Array, Y: Array, A: Array | None) -> Information:
    fields = {
        "vector": jnp.zeros_like(Y[0]),
        "matrix": Y,
        "_known": gaussian(mean, P),
        "_unknown": A,
    }
    return assembled(Information, **fields)._moved(mean)


def _inverse(M: Array) -> tuple[Array, Array]:
    """The inverse and the log-determinant of a definite matrix; NaN for a singular one."""
    W = whitener(M)
    W = nan_unless(jnp.all(diagonal(W) > 0), W)
    return gram(W.T), -2 * log_diagonal(W)


def _limiting_inverse(P: Array, A: Array) -> Array:
    """The limit of the inverse of `P + c A A'`, as `c` grows."""
    L = orthogonalise(A, round_off(A) ** 0.5)[0]
    unknown = diagonal(L) != 0
    T = jnp.where(unknown[:, None], 0, jnp.eye(len(P), dtype=P.dtype) - matmul(L, invert_lower(L)))
    W = whitener(sandwich(T, P))
    return nan_unless(jnp.all(unknown | (diagonal(W) > 0)), gram(matmul(W, T).T))


def _add_information(belief: Information, linear: Linear) -> Correction:
    H, residual, variances, log_det = decorrelate(linear)
    weighted = H.T / variances[None, :]
    Y = belief.matrix + symmetrise(matmul(weighted, H))
    P, log_det_after = _inverse(Y)
    shift = matmul(P, matmul(weighted, residual))
    nis = total((residual - matmul(H, shift)) ** 2 / variances)
    nis += matmul(shift, matmul(belief.matrix, shift))
    log_det += total(jnp.log(variances)) + log_det_after - _inverse(belief.matrix)[1]
    return Correction(_belief(belief.mean + shift, P, Y, belief._unknown), nis, log_det)


def _take_in(state: tuple[Array, Any], h: Array, r: Array) -> tuple[tuple[Array, Array], Scalar]:
    P, A = state
    seen, lengths = matmul(h, A), total(A * A)
    reach = matmul(seen, seen)
    diffuse = reach > round_off(A) * matmul(h * h, lengths)
    usual = optimal_scalar(P, h, r)
    gain = jnp.where(diffuse, matmul(A, seen) / jnp.where(diffuse, reach, 1), usual.gain)
    A = jnp.where(diffuse, drop_residue(A - outer(gain, seen), lengths), A)
    scalar = Scalar(gain, jnp.where(diffuse, reach, usual.variance), diffuse)
    return (scalar_joseph(P, gain, h, r), A), scalar
