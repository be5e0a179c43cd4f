"""A filter's belief, with exact, uncertain and flat parts, as the prior of each verb."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx

from ..assertions import close


def after(C, c, variances):
    """The belief after reading `C x = c` of a flat state."""
    n = np.shape(C)[1]
    sensor = kx.LinearSensor(C, variances)
    model = kx.Model(kx.Information.flat(n), kx.LinearDynamics(np.eye(n), 0), sensor)
    return kx.update(model, model.prior, c)[0]


def batch(H, y, prior, **options):
    n = H.shape[1]
    sensor = kx.LinearSensor(kx.PerRow(H[:, None]), 1)
    model = kx.Model(prior, kx.LinearDynamics(np.eye(n), 0), sensor)
    return kx.batch_estimate(model, y, x0=np.ones(n), **options)


def nonlinear(H, y, prior, **options):
    start = np.ones(H.shape[1])
    return kx.nonlinear_least_squares(lambda x: H @ x, start, y, prior=prior, **options)


VERBS = [
    lambda H, y, prior, **options: kx.least_squares(H, y, prior=prior, **options),
    lambda H, y, prior, **options: kx.recursive_least_squares(H, y, prior=prior, **options),
    nonlinear,
    batch,
]
each_verb = pytest.mark.parametrize(
    "verb", VERBS, ids=["linear", "recursive", "nonlinear", "batch"]
)
RNG = np.random.default_rng(0)
C, H = RNG.normal(size=(2, 4)), RNG.normal(size=(5, 4))
READ, Y = RNG.normal(size=2), RNG.normal(size=5)


def constrained(C, H):
    """By Lagrange's multiplier, for an exact first row of `C` and a second of variance 1."""
    A, b = jnp.vstack([C[1:], H]), jnp.append(READ[1], Y)
    inverse = jnp.linalg.inv(jnp.block([[A.T @ A, C[:1].T], [C[:1], jnp.zeros((1, 1))]]))
    return (inverse @ jnp.append(A.T @ b, READ[0]))[:4], inverse[:4, :4]


@pytest.mark.thorough_except("linear", "recursive")
@each_verb
def test_one_exact_state_and_one_flat(verb):
    result = verb(np.array([[1.0, 0], [1, 1], [1, 2]]), [1, 3, 5], after([[1, 0]], 2.0, 0))
    result = getattr(result, "final", result)
    close(result.mean, [2, 1.4])
    close(result.std, [0, 0.2**0.5], atol=1e-12)


@each_verb
def test_oblique_directions_and_those_left_undetermined(verb):
    for first in 1, 1e-9:  # A flat direction may barely reach an element.
        rows = C * [1, first, first, first] + [[0, 0, 0, 0], [0, 1, 1, 1]]
        result = verb(H, Y, after(rows, READ, [0, 1]))
        result = getattr(result, "final", result)
        jax.tree.map(
            lambda a, b: close(a, b, atol=1e-9), (result.mean, result.cov), constrained(rows, H)
        )
    blind = RNG.normal(size=(5, 3)) @ np.vstack([C, H[:1]])
    for rows, lost in (blind, 1), (RNG.normal(size=(5, 2)) @ C, 2):
        result = verb(rows, Y, after(C, READ, [0, 1]), throw=False)
        assert result.status.cause == "rank" and len(result.undetermined) == lost
        close(np.vstack([C, rows]) @ result.undetermined.T, 0, atol=1e-9)


@pytest.mark.slow
def test_the_gradient_reaches_the_filters_model():
    def ours(C):
        result = kx.least_squares(H, Y, prior=after(C, READ, [0, 1]))
        return result.mean.sum() + result.cov.sum()

    expected = jax.grad(lambda C: sum(x.sum() for x in constrained(C, H)))(C)
    close(jax.jit(jax.grad(ours))(C), expected, 1e-8)


@pytest.mark.parametrize(
    "make", [lambda: after([[1, 0]], 2.0, 0), lambda: kx.Gaussian([2, 0], [0, 1])]
)
def test_what_is_exact_is_never_forgotten(make):
    rows = np.ones((1200, 2))
    result = kx.recursive_least_squares(rows, np.full(1200, 5.0), prior=make(), forgetting=0.5)
    close(result.final.mean, [2, 3])
    close(result.final.std, [0, 0.5**0.5], atol=1e-12)


def test_such_a_belief_survives_a_change_of_variables():
    sensor = kx.LinearSensor([[1, 1]], 1)
    model = kx.Model(after([[1, 0]], 2.0, 0), kx.LinearDynamics(np.eye(2), 0), sensor)
    result = kx.filter(kx.change_variables(model, state=[[2, 0], [1, 3]]), [5.0])
    close(result.final.mean, [4, 11])
    close(result.final.std, [0, 3], atol=1e-12)
