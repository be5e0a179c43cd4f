import jax
import jax.numpy as jnp
import numpy as np
import pytest

from kalmax._linalg import cholesky, downdate, is_covariance, matmul, triangularise, whitener

from ..assertions import close
from ..oracle import central_difference, random_cov


@pytest.mark.parametrize("n", [1, 4, 20])
def test_kernels_equal_lapack_at_every_size(n):
    rng = np.random.default_rng(n)
    A, u = rng.normal(size=(n, n + 3)), 0.01 * rng.normal(size=(n, 1))
    P = A @ A.T
    L = np.linalg.cholesky(P)
    kernels = jax.jit(lambda: (cholesky(P), whitener(P), triangularise(A), downdate(L, u)))
    P, A, L, u = map(jnp.asarray, (P, A, L, u))
    expected = L, np.linalg.inv(L), L, np.linalg.cholesky(P - u @ u.T)
    for actual, answer in zip(kernels(), expected, strict=True):
        close(actual, answer, atol=1e-12)


@pytest.mark.parametrize("n", [3, 18])
def test_factors_of_deficient_rank_have_right_first_and_second_derivatives(n):
    rng = np.random.default_rng(0)
    base, turn = rng.normal(size=(2, n, 2))
    base[0] = 0  # The zero row moves, so no triangular factor is differentiable here.
    weights = rng.normal(size=(n, n))

    def through(factorise):
        def value(t):
            A = base + t * turn
            L = factorise(jnp.concatenate([A, 2 * A], axis=1) / 5**0.5)
            return jnp.sum(weights * (L @ L.T))

        return jax.jit(lambda t: (value(t), jax.grad(value)(t), jax.jacfwd(jax.grad(value))(t)))(
            0.0
        )

    terms = base @ base.T, base @ turn.T + turn @ base.T, 2 * turn @ turn.T
    for factorise in triangularise, lambda A: cholesky(A @ A.T):
        close(through(factorise), [np.sum(weights * term) for term in terms], 1e-7)


def test_the_product_differentiates_and_batches_like_a_dot():
    rng = np.random.default_rng(1)
    A, B = rng.normal(size=(5, 2, 3)), jnp.asarray(rng.normal(size=(3, 4)))

    def answers(product):
        def loss(A, B):
            return jnp.sin(jax.vmap(product, (0, None))(A, B)).sum()

        return jax.jit(lambda: (jax.grad(loss, (0, 1))(A, B), jax.hessian(loss, 1)(A, B)))()

    jax.tree.map(close, answers(matmul), answers(jnp.matmul))


def test_a_downdate_past_zero_is_nan():
    assert np.isnan(jax.jit(downdate)(jnp.eye(2), jnp.array([[1.5], [0]]))).all()


def test_covariances_are_recognised_in_any_units():
    rng = np.random.default_rng(2)
    scales = 10.0 ** rng.uniform(-2, 2, size=(50, 4, 1)) * 10.0 ** rng.uniform(
        -9, 9, size=(50, 1, 1)
    )
    factors = scales * rng.normal(size=(50, 4, 2))
    singular = factors @ factors.mT
    indefinite = singular - 0.01 * np.eye(4) * singular
    asymmetric = scales * (random_cov(rng, 4, (50,)) + 0.1 * np.eye(4, k=1)) * scales.mT
    check = jax.jit(jax.vmap(is_covariance))
    assert check(singular).all()
    assert not check(indefinite).any()
    assert not check(asymmetric).any()
    assert check(0 * singular).all()


def test_whitener_gradient():
    P = random_cov(np.random.default_rng(3), 3)
    value = jax.jit(lambda x: whitener(P + x[0] * np.eye(3) + x[1] * np.ones((3, 3))))
    close(jax.jacrev(value)(np.zeros(2)), central_difference(value, np.zeros(2)), 1e-6, atol=1e-12)
