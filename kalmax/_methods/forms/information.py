"""The information matrix, to which each sensor adds its own.

The sums are taken on square roots. The first readings under a flat prior may barely determine the
state, and its covariance is then too ill-conditioned to be held as a matrix.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._linalg import (
    Spread,
    diagonal,
    gram,
    invert_lower,
    log_diagonal,
    matmul,
    round_off,
    total,
    triangularise,
)
from ..._model.beliefs import gaussian
from ..._model.causes import Cause
from ..._model.information import Information
from ..._model.status import Code, unless
from ..._model.trees import assembled
from . import diffuse
from .base import AbstractForm, Correction, Linear, nan_unless
from .scalars import decorrelate, strictly


class InformationForm(AbstractForm):
    factored: ClassVar[bool] = True
    singular: ClassVar[Cause] = Cause.EXACT_STATE

    def pack(self, mean: Float[Array, " size"], spread: Spread) -> Information:
        L, A = spread.lower(), spread.unbounded
        if A is not None and A.shape != L.shape:
            A = triangularise(A)
        W, regular = Spread.of_columns(L, triangular=True).with_unbounded(A).limit_whitener()
        return _belief(mean, L, nan_unless(regular, gram(W.T)), A)

    def holds(self, belief: Any) -> bool:
        return isinstance(belief, Information) and belief._known is not None

    def fault(self, belief: Information) -> Code:
        return unless(_is_conditioned(belief), Cause.EXACT_STATE)

    def update(self, belief: Information, linear: Linear) -> Correction:
        if belief._unknown is None:
            result = _add_information(belief, linear)
        else:
            flat = jnp.any(belief._unknown != 0)
            result = lax.cond(flat, self._diffuse_update, _add_information, belief, linear)
        return result._replace(nis=nan_unless(_is_conditioned(result.belief), result.nis))

    def reverse(self, spread: Spread, H: Array, noise: Spread) -> tuple[Array, Spread]:
        A = spread.unbounded
        if A is None:
            return super().reverse(spread, H, noise)

        def open_ended() -> tuple[Array, Array, Array | None]:
            probe = Linear(H, noise, jnp.eye(len(H), dtype=H.dtype))
            rest, result = diffuse.condition(spread, probe)
            return result.shift, rest.lower(), rest.unbounded

        def determined() -> tuple[Array, Array, Array | None]:
            K, rest = AbstractForm.reverse(self, spread.with_unbounded(None), H, noise)
            return K, rest.lower(), A

        K, L, left = lax.cond(jnp.any(A != 0), open_ended, determined)
        return K, Spread.of_columns(L, triangular=True).with_unbounded(left)

    def _diffuse_update(self, belief: Information, linear: Linear) -> Correction:
        spread, result = strictly(*diffuse.condition(belief._spread(), linear))
        posterior = self.pack(belief.mean + result.shift, spread)
        noisy = jnp.all(decorrelate(linear)[2] > 0)
        return Correction(posterior, nan_unless(noisy, result.nis), result.log_det)


def _is_conditioned(belief: Information) -> Bool[Array, ""]:
    # The factor by which each variance would shrink if the other elements were known.
    inflation = belief._spread().variances() * diagonal(belief.matrix)
    return jnp.all(inflation < (25 * len(inflation) * round_off(inflation)) ** -2)


def _belief(mean: Array, L: Array, Y: Array, A: Array | None) -> Information:
    fields = {
        "vector": jnp.zeros_like(Y[0]),
        "matrix": Y,
        "_known": gaussian(mean, L, "lower"),
        "_unknown": A,
    }
    return assembled(Information, **fields)._moved(mean)


def _add_information(belief: Information, linear: Linear) -> Correction:
    """Bierman's square-root update: rotate the prior's equations and the reading's into a triangle."""
    H, residual, variances, log_det = decorrelate(linear)
    weights, before = 1 / jnp.sqrt(variances), belief._spread().lower()
    H, residual, W = H * weights[:, None], residual * weights, invert_lower(before)
    # The states go last to first, so that the new factor of the covariance is lower too. The 1 keeps
    # the residual's pivot from being skipped, which would lose second derivatives.
    n, zeros = len(W), jnp.zeros_like(W[:1])
    equations = jnp.block(
        [[W.T[::-1], H.T[::-1], zeros.T], [zeros, residual[None], jnp.ones((1, 1), W.dtype)]]
    )
    triangle = triangularise(equations)
    root = triangle[:n, :n][::-1, ::-1].T
    root = nan_unless(jnp.all(diagonal(root) > 0) & jnp.all(diagonal(before) > 0), root)
    L = invert_lower(root)
    shift = matmul(L, triangle[n, :n][::-1])
    nis = total((residual - matmul(H, shift)) ** 2) + total(matmul(W, shift) ** 2)
    gained = 2 * (log_diagonal(root) + log_diagonal(before))
    # Its leading term is exactly zero at a gap, where round-off would be all that is left.
    gained = jnp.where(jnp.any(H != 0), gained, total(total(matmul(H, before) ** 2)))
    log_det += total(jnp.log(variances)) + gained
    return Correction(_belief(belief.mean + shift, L, gram(root.T), belief._unknown), nis, log_det)
