import jax
import numpy as np

from kalmax._linalg import invert_lower, triangularise

from ..assertions import close


def test_a_derivative_rule_holds_for_a_batch_that_was_traced_first():
    def f(A):
        return invert_lower(triangularise(A)).sum()

    A = np.random.default_rng(0).normal(size=(4, 2, 3))
    batched = jax.jit(lambda A: jax.vmap(f)(A).sum())
    close(jax.grad(batched)(A), jax.jit(jax.vmap(jax.grad(f)))(A))
