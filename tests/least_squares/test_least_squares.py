import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
import scipy.linalg
import scipy.optimize

import kalmax as kx

from .. import nist
from ..assertions import close, close_with_gaps
from ..oracle import central_difference, random_cov

RNG = np.random.default_rng(0)
H, Y = RNG.normal(size=(8, 3)), RNG.normal(size=8)
R, W, P0, M0 = random_cov(RNG, 8), random_cov(RNG, 8), random_cov(RNG, 3), RNG.normal(size=3)
Y[2] = H[2] = np.nan
KEEP = np.ix_(*[~np.isnan(Y)] * 2)
inv = np.linalg.inv


def textbook(weights, noise, information=0 * P0):
    A, y = H[KEEP[1][0]], Y[KEEP[1][0]]
    inverse = inv(A.T @ weights @ A + information)
    mean = inverse @ (A.T @ weights @ y + information @ M0)
    if noise is None:
        return mean, inverse * ((y - A @ mean) @ weights @ (y - A @ mean)) / 4
    return mean, inverse @ (A.T @ weights @ noise @ weights @ A + information) @ inverse


PARTIAL = np.outer(M0, M0)
CASES = {
    "ordinary": ({}, textbook(np.eye(7), None)),
    "weighted": ({"weights": np.diag(W)}, textbook(np.diag(np.diag(W[KEEP])), None)),
    "minimum variance": ({"noise": R}, textbook(inv(R[KEEP]), R[KEEP])),
    "sandwich": ({"noise": R, "weights": W}, textbook(W[KEEP], R[KEEP])),
    "prior": (
        {"noise": 2, "prior": kx.Gaussian(M0, P0)},
        textbook(np.eye(7) / 2, 2 * np.eye(7), inv(P0)),
    ),
    "partial prior and sandwich": (
        {"noise": 2, "weights": W, "prior": kx.Information(PARTIAL @ M0, PARTIAL)},
        textbook(W[KEEP], 2 * np.eye(7), PARTIAL),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_each_case_has_its_own_covariance(case):
    options, (mean, cov) = CASES[case]
    result = kx.least_squares(H, Y, **options)
    close(result.mean, mean)
    close(result.cov, cov)
    close_with_gaps(result.residuals, Y - H @ mean)


def test_a_singular_prior_under_jit_vmap_and_grad_in_float32():
    def mean(variance):
        prior = kx.Gaussian([0, 5], jnp.array([variance, 0]))
        return kx.least_squares(np.float32([[1, 1]]), np.float32([7]), 1.0, prior=prior).mean

    values, slopes = jax.jit(jax.vmap(lambda v: (mean(v), jax.jacrev(mean)(v))))(np.float32([1, 3]))
    assert values.dtype == np.float32
    close(values, [[1, 5], [1.5, 5]], 1e-6)
    close(slopes, [[0.5, 0], [0.125, 0]], 1e-6, atol=1e-12)


def test_rank_deficiency_names_its_directions_in_any_units():
    A = np.stack([H[:, 0], H[:, 1], 1e6 * H[:, 0]], axis=1)
    result = kx.least_squares(A, Y, throw=False)
    assert result.status.cause == "rank"
    assert np.isnan(result.mean).all()
    close(result.undetermined / result.undetermined[0, 0], [[1, 0, -1e-6]], 1e-12, atol=1e-12)
    with pytest.raises(kx.NumericalError, match=r"Not determined: \[\[-?1\."):
        kx.least_squares(A, Y)
    close(
        kx.least_squares(H * [1e-12, 1, 1e12], Y).mean * np.array([1e-12, 1, 1e12]),
        CASES["ordinary"][1][0],
    )


def test_a_million_rows_need_linear_memory():
    A, y = (jax.ShapeDtypeStruct(shape, float) for shape in ((10**6, 3), (10**6,)))
    solve = jax.jit(lambda A, y: kx.least_squares(A, y, y**2, weights=y**4).cov)
    assert solve.lower(A, y).compile().memory_analysis().temp_size_in_bytes < 300e6


@pytest.mark.parametrize("case", ["ordinary", "prior"])
def test_recursion_ends_at_the_batch(case):
    options, (mean, cov) = CASES[case]
    result = kx.recursive_least_squares(H, Y, **options)
    close(result.final.mean, mean)
    close(result.cov[-1], cov)
    assert np.isnan(result.mean).any(axis=1).sum() == (0 if options else 3)


def test_forgetting_is_a_weighted_batch():
    variances = np.arange(1.0, 5)
    result = kx.recursive_least_squares(
        H.reshape(4, 2, 3), Y.reshape(4, 2), kx.PerRow(variances), forgetting=0.8
    )
    weights = np.diag(np.repeat(0.8 ** np.arange(4)[::-1] / variances, 2))[KEEP]
    jax.tree.map(close, (result.mean[-1], result.cov[-1]), textbook(weights, inv(weights)))


@pytest.mark.parametrize("name", nist.LINEAR)
def test_nist_linear(data, name):
    (certified, deviations), (y, *x) = nist.read(data / "nist_linear" / f"{name}.dat")
    A = (
        np.transpose([np.ones_like(y), *x])
        if name == "Longley"
        else x[0][:, None] ** (np.arange(len(certified)) + ("NoInt" in name))
    )
    Q, T = np.linalg.qr(A)
    wanted = min(7, nist.digits(scipy.linalg.solve_triangular(T, Q.T @ y), certified))
    result = kx.least_squares(A, y)
    assert nist.digits(result.mean, certified) >= wanted
    assert nist.digits(result.std, deviations) >= 7


def solve_nist(folder, name, **options):
    """The digits of the values and of their deviations, from each start."""
    (*starts, certified, deviations), (y, *x) = nist.read(folder / "nist_nonlinear" / f"{name}.dat")
    h = jax.tree_util.Partial(lambda b: nist.NONLINEAR[name](b, *x))
    y = np.log(y) if name == "Nelson" else y
    for start in starts:
        result = kx.nonlinear_least_squares(h, start, y, throw=False, **options)
        yield nist.digits(result.mean, certified), nist.digits(result.std, deviations), result


@pytest.mark.parametrize("name", nist.NONLINEAR)
@pytest.mark.thorough
def test_nist_nonlinear_from_both_starts(data, name):
    for values, deviations, result in solve_nist(data, name):
        assert result.reason == "converged"
        assert values >= 6
        assert deviations >= (2 if name == "Lanczos1" else 4)


LANDMARKS = np.array([[0.0, 0], [10, 0], [0, 10], [12, 9], [-4, 6]])


def ranges(x, landmarks=LANDMARKS):
    return jnp.linalg.norm(landmarks - x[None], axis=1)


def bearings(x):
    return jnp.arctan2(x[0] - LANDMARKS[:, 0], 1e-3 + LANDMARKS[:, 1] - x[1])


RANGES = np.linalg.norm(LANDMARKS - [4, -3], axis=1) + np.array([0.1, -0.2, 0.05, np.nan, 0.1])
SOLVERS = [
    "levenberg_marquardt",
    "scaled_levenberg_marquardt",
    "gauss_newton",
    "gauss_newton_armijo",
    "gauss_newton_grid",
    "newton",
    "quasi_newton",
    "gradient_descent",
]


def either(x, use_ranges):
    return jnp.where(use_ranges, ranges(x), bearings(x))


@pytest.mark.parametrize("solver", [*SOLVERS, optimistix.Dogleg(1e-8, 1e-8)])
@pytest.mark.thorough_except("gauss_newton")
def test_a_landmark_fix_by_every_solver(solver):
    for use_ranges, y in (
        (True, RANGES),
        (False, np.array(bearings(np.array([4.0, -3]))) + RANGES % 0.02),
    ):
        h, seen = (
            jax.tree_util.Partial(either, use_ranges=np.array(use_ranges)),
            ~np.isnan(y),
        )
        peer = scipy.optimize.least_squares(
            lambda x, h=h, y=y, seen=seen: (h(x) - y)[seen] / 0.1,
            [2, -1],
            "3-point",
            xtol=1e-14,
            ftol=1e-14,
        )
        result = kx.nonlinear_least_squares(h, [2, -1], y, 0.01, solver=solver)
        close(result.mean, peer.x, 1e-6)
        close(result.cov, inv(peer.jac.T @ peer.jac), 1e-6)
        close(result.cost, 2 * peer.cost)
        assert result.iterations > 0


@pytest.mark.slow
def test_implicit_first_and_second_derivatives_in_data_parameters_and_prior():
    def outcome(p):
        prior = kx.Gaussian([3, -2], p[2])
        result = kx.nonlinear_least_squares(
            lambda x: ranges(x, p[0] * LANDMARKS),
            [2, -1],
            p[1] * np.nan_to_num(RANGES, nan=14),
            0.01,
            prior=prior,
        )
        return result.mean.sum() + result.std[0]

    both = jax.jit(
        lambda p: (outcome(p), *jax.jacfwd(lambda p: (jax.grad(outcome)(p),) * 2, has_aux=True)(p))
    )
    _, hessian, gradient = both(np.ones(3))
    close(gradient, central_difference(lambda p: both(p)[0], np.ones(3)), 1e-6)
    close(hessian, central_difference(lambda p: both(p)[2], np.ones(3)), 1e-6)


@pytest.mark.slow
def test_failures_are_never_successes():
    short = kx.nonlinear_least_squares(ranges, [200, -100], RANGES, max_steps=2, throw=False)
    assert (short.reason, short.ok) == ("max_steps", False)
    assert np.isnan(short.mean).all()
    assert np.isfinite(short.last).all()
    batch = np.float32([RANGES, RANGES * [1, np.nan, np.nan, 1, np.nan], RANGES])
    starts = np.float32([[2, -1], [2, -1], [0, 0]])
    results = jax.jit(
        jax.vmap(lambda x0, y: kx.nonlinear_least_squares(ranges, x0, y, throw=False))
    )(starts, batch)
    assert results.mean.dtype == np.float32
    assert results.reason.tolist() == ["converged", "rank", "not_finite"]


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("H must have shape", lambda: kx.least_squares(H[:3], Y)),
        ("H must be finite .* row 2", lambda: kx.least_squares(H, np.ones(8))),
        ("noise must be a scalar", lambda: kx.least_squares(H, Y, [1, 2])),
        ("weights .* negative", lambda: kx.least_squares(H, Y, weights=-1)),
        ("prior must have 3", lambda: kx.least_squares(H, Y, prior=kx.Gaussian(0, 1))),
        ("forgetting must be", lambda: kx.recursive_least_squares(H, Y, forgetting=2)),
        ("PerRow", lambda: kx.recursive_least_squares(H, Y, np.ones(8))),
        (
            "solver must be one of",
            lambda: kx.nonlinear_least_squares(ranges, [1, 1], RANGES, solver="lm"),
        ),
        ("h returns 5 elements", lambda: kx.nonlinear_least_squares(ranges, [1, 1], Y)),
    ],
)
def test_bad_input(message, call):
    with pytest.raises(ValueError, match=message):
        call()


def test_recursive_covariance_has_the_batch_gradient():
    A, y = H[3:], Y[3:]
    recursive = jax.grad(lambda y: kx.recursive_least_squares(A, y).final.cov[0, 0])
    close(recursive(y), jax.grad(lambda y: kx.least_squares(A, y).cov[0, 0])(y))
