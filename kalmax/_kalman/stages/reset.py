"""The reset: a covariance that follows its mean to another point of a curved space.

See Solà (2017), Quaternion kinematics for the error-state Kalman filter, section 6.3.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._distributions.belief import lazy_cov
from ..._engine.row import UpdateResult
from ..._jax.loops import in_any_member
from ..._jax.trees import run_if
from ..._linalg import gram, matmul, whitener
from ..._spaces.spaces import AbstractSpace, reset_jacobian
from ..forms.base import AbstractForm, Belief


def reset(
    form: AbstractForm, space: AbstractSpace, predicted: Belief, result: UpdateResult
) -> UpdateResult:
    """An update, whose covariance is about the predicted mean, with that about its own."""
    after = result.belief
    used = jnp.concatenate([each.used for each in result.reports.values()])

    def carried() -> Belief:
        G = reset_jacobian(space, space.subtract(after.mean, predicted.mean))
        assert G is not None
        return form.pack(after.mean, lazy_cov(after).mapped(G))

    return result._replace(belief=run_if(in_any_member(used.any()), carried, lambda _: after))


def undone(space: AbstractSpace, move: Float[Array, " n"]) -> Float[Array, "n n"]:
    """The inverse of this move's Jacobian, which is well conditioned."""
    G = reset_jacobian(space, move)
    assert G is not None
    W = whitener(gram(G.T))
    return matmul(gram(W.T), G.T)
