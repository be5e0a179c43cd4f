"""The noise that recursive least squares estimates from fading residuals."""

import jax
import mpmath
import numpy as np
import pytest

import kalmax as kx

from ..assertions import close

K = np.arange(30.0)
LINE = np.stack([np.ones(30), K], axis=1)
Y = 1 + 2 * K + 0.1 * np.sin(K**2)


def deviations(H, y, forgetting):
    """After the last row, by the definition, in 60 digits."""
    ages = np.broadcast_to(np.arange(len(y))[::-1], y.T.shape).T
    keep = ~np.isnan(y)
    with mpmath.workdps(60):
        A, b = mpmath.matrix(H[keep]), mpmath.matrix(y[keep])
        weights = [mpmath.mpf(forgetting) ** int(age) for age in ages[keep]]
        weighted = mpmath.diag(weights) * A
        P = (A.T * weighted) ** -1
        residuals = b - A * (P * (weighted.T * b))
        taken = P * (weighted.T * weighted)
        degrees = sum(weights) - sum(taken[i, i] for i in range(A.cols))
        variance = sum(w * r**2 for w, r in zip(weights, residuals, strict=True)) / degrees
        return np.array([float(mpmath.sqrt(variance * P[i, i])) for i in range(A.cols)])


@pytest.mark.parametrize(
    ("forgetting", "expected"), [(0.5, [0.630546, 0.022491]), (0.51, [0.608655, 0.021740])]
)
def test_a_memory_as_short_as_the_unknowns_are_many(forgetting, expected):
    result = kx.recursive_least_squares(LINE, Y, forgetting=forgetting)
    close(result.final.std, expected, 0, atol=1e-6)
    assert np.isnan(result.std[1]).all() and np.isfinite(result.std[2:]).all()


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 2e-3)])
def test_any_memory_with_gaps_and_several_readings_a_row(dtype, tolerance):
    rng = np.random.default_rng(0)
    H, y = rng.normal(size=(12, 2, 4)).astype(dtype), rng.normal(size=(12, 2)).astype(dtype)
    y[3], y[7, 0], y[11, 1] = np.nan, np.nan, np.nan
    for forgetting in 0.002, 0.3, 0.9, 0.9999:
        result = kx.recursive_least_squares(H, y, forgetting=forgetting)
        for rows in 3, 8, 12:
            expected = deviations(H[:rows].astype(float), y[:rows].astype(float), forgetting)
            close(result.std[rows - 1], expected, tolerance)


def test_the_gradient_passes_through_early_rows_that_lack_rank():
    rng = np.random.default_rng(1)
    H, turn, y = rng.normal(size=(6, 2)), rng.normal(size=(6, 2)), rng.normal(size=6)
    H[:3, 1] = 0

    def first(t):
        return kx.recursive_least_squares(H + t * turn, y, forgetting=0.7 + t).final.std[0]

    up, down = (deviations(H + t * turn, y, 0.7 + t)[0] for t in (1e-6, -1e-6))
    close(jax.grad(first)(0.0), (up - down) / 2e-6, 1e-6)
