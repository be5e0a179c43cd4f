"""Underweighting keeps a precise reading from collapsing a wide belief (Carpenter and D'Souza, 2018)."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._distributions.belief import lazy_cov
from ..measurement import Pending, Prior


def underweight(pending: Pending, prior: Prior) -> Pending:
    """`S = H P H' / p + R` is the usual update with `(1 / p - 1) H P H'` more noise."""
    linear = pending.linear
    noise = linear.noise
    P = lazy_cov(prior.predicted).with_unbounded(None)
    for _, reading, span in pending.joint.spans():
        p = reading.sensor.underweight
        if p is None:
            continue
        own = pending.at_scale().rows(span).masked(reading.present)
        R = jnp.where(reading.mask[:, None], own.noise.matrix(), 0)
        wide = (1 - p) * _frobenius(P.mapped(own.H).matrix()) > p * _frobenius(R)
        H = jnp.pad(own.H, ((span.start, len(linear.H) - span.stop), (0, 0)))
        noise += P.mapped(jnp.where(wide, (1 / p - 1) ** 0.5 * H, 0))
    return pending._replace(linear=linear._replace(noise=noise))


def _frobenius(A: Float[Array, "m m"]) -> Float[Array, ""]:
    A = lax.stop_gradient(A)
    largest = jnp.maximum(jnp.max(jnp.abs(A)), jnp.finfo(A.dtype).tiny)
    return largest * jnp.sqrt(jnp.sum((A / largest) ** 2))
