"""The accuracy of elementary functions, against mpmath, and random draws against XLA's."""

import functools

import jax
import mpmath
import numpy as np
import pytest
from jax import lax
from scipy import special

from .operations import FLOATS
from .running import by_lanes, by_rows, by_xla, needs_kernels

pytestmark = needs_kernels


def magnitudes(rng, n, dtype, most=np.inf):
    """Of either sign, and even in the exponent over all the normal numbers."""
    limits = np.finfo(dtype)
    powers = rng.uniform(limits.minexp, min(np.log2(most), limits.maxexp - 1e-6), n)
    return rng.choice([-1, 1], n) * 2.0**powers


def anywhere(rng, n, dtype):
    usual = rng.normal(size=n) * 10 ** rng.uniform(-2, 1, n)
    return [np.r_[magnitudes(rng, n, dtype), usual, rng.uniform(-1.2, 1.2, 2 * n)]]


def angles(rng, n, dtype):
    """With those nearest to whole quarter turns, where the reduction cancels most."""
    turns = np.r_[np.round(2 ** rng.uniform(0, 33, n - 4)), 29, 204551, 1081409, 554999091]
    near = [float(k * mpmath.pi / 2) for k in turns]
    return [np.r_[magnitudes(rng, n, dtype), near, rng.uniform(-8, 8, n), rng.normal(0, 2**29, n)]]


def exponents(rng, n, dtype, base=np.e):
    most = np.log(float(np.finfo(dtype).max)) / np.log(base)
    wide = rng.uniform(-1.01 * most, 1.01 * most, 2 * n)
    return [np.r_[magnitudes(rng, n, dtype, most), wide, rng.normal(size=n)]]


def near_one(rng, n):
    return 1 - 2 ** rng.uniform(-53, 0, n)


def positive(rng, n, dtype):
    large = abs(magnitudes(rng, n, dtype))
    return [np.r_[large, near_one(rng, n), 2 - near_one(rng, n), rng.uniform(0, 3, n)]]


def within_one(rng, n, dtype):
    ends = rng.choice([-1, 1], n) * near_one(rng, n)
    return [np.r_[magnitudes(rng, n, dtype, 1), ends, rng.uniform(-1, 1, 2 * n)]]


def above_minus_one(rng, n, dtype):
    return [np.r_[within_one(rng, n // 2, dtype)[0], positive(rng, n // 2, dtype)[0]]]


def ratios(rng, n, dtype):
    (x,), (y,) = anywhere(rng, n, dtype), anywhere(rng, n, dtype)
    y[: n // 2] = x[: n // 2] * rng.uniform(-1, 1, n // 2)
    y[n : 2 * n] = x[n : 2 * n] / np.round(2 ** rng.uniform(0, 55, n))
    return [x, y]


def powers(rng, n, dtype):
    (x,) = positive(rng, n, dtype)
    return [x, exponents(rng, n, dtype)[0] / np.maximum(abs(np.log(x)), 1e-6)]


def _remainder(x, y):
    with mpmath.workprec(2200):
        return mpmath.sign(x) * mpmath.fmod(abs(x), abs(y))


# Each function's exact value, and its arguments.
FUNCTIONS = {
    **{name: (getattr(mpmath, name), angles) for name in ("sin", "cos", "tan")},
    **{name: (getattr(mpmath, name), exponents) for name in ("exp", "expm1", "sinh", "cosh")},
    **{name: (getattr(mpmath, name), anywhere) for name in ("atan", "asinh", "erf")},
    **{name: (getattr(mpmath, name), within_one) for name in ("asin", "acos", "atanh")},
    **{name: (getattr(mpmath, name), positive) for name in ("log", "sqrt", "cbrt")},
    "tanh": (lambda x: mpmath.tanh(max(-50, min(x, 50))), anywhere),
    "erfc": (lambda x: mpmath.erfc(max(-50, min(x, 50))), anywhere),
    "exp2": (lambda x: 2**x, functools.partial(exponents, base=2)),
    "acosh": (mpmath.acosh, lambda *args: [1 + abs(anywhere(*args)[0])]),
    "log1p": (mpmath.log1p, above_minus_one),
    "rsqrt": (lambda x: 1 / mpmath.sqrt(x), positive),
    "logistic": (lambda x: 1 / (1 + mpmath.exp(-x)), exponents),
    "atan2": (mpmath.atan2, ratios),
    "rem": (_remainder, ratios),
    "pow": (mpmath.power, powers),
}


def worst_errors(dtype, n, run):
    """In ulps. A subnormal number may be flushed to zero, as in XLA."""
    rng, limits = np.random.default_rng(0), np.finfo(dtype)
    with mpmath.workprec(120):
        drawn = {name: draw(rng, n, dtype) for name, (_, draw) in FUNCTIONS.items()}
        drawn = jax.tree.map(lambda x: np.where(abs(x) < limits.tiny, 1, x).astype(dtype), drawn)
        results = run(lambda x: {name: getattr(lax, name)(*x[name]) for name in x}, drawn)

        def error(function, actual, *arguments):
            exact = function(*map(mpmath.mpf, arguments))
            if abs(exact) > float(limits.max):
                return 0 if actual == mpmath.sign(exact) * np.inf else np.inf
            if abs(exact) < float(limits.tiny):
                return 0 if abs(actual) <= limits.tiny else np.inf
            ulp = mpmath.ldexp(float(limits.eps), mpmath.frexp(exact)[1] - 1)
            return float(abs(actual - exact) / ulp)

        return {
            name: np.max([error(f, *x) for x in np.c_[results[name], *drawn[name]].tolist()])
            for name, (f, _) in FUNCTIONS.items()
        }


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize(
    ("n", "run"), [(30, by_lanes), pytest.param(250, by_rows, marks=pytest.mark.thorough)]
)
def test_elementary_functions_are_within_two_ulps(dtype, n, run):
    errors = worst_errors(dtype, n, run)
    # `erfc` is the C library's, and glibc's misses 2 ulp in double precision.
    most = {"rem": 0, "erfc": 5 if dtype == "float64" else 2}
    assert not {name: x for name, x in errors.items() if not x <= most.get(name, 2)}


@pytest.mark.parametrize("dtype", FLOATS)
def test_the_inverse_error_function_is_accurate(dtype):
    """Against SciPy's, which has errors of an ulp or two itself."""
    (x,) = within_one(np.random.default_rng(0), 5000, dtype)
    x = x[abs(x) > 1e-30].astype(dtype)
    exact = special.erfinv(x.astype(float)).astype(dtype)
    np.testing.assert_array_max_ulp(by_lanes(lax.erf_inv, x), exact, 5)


@pytest.mark.parametrize("dtype", FLOATS)
def test_draws_are_xlas(dtype):
    def draws(key):
        return jax.random.bits(key), jax.random.normal(key, (2,), dtype)

    keys = jax.random.split(jax.random.key(0), 20_001)
    (bits, normal), wanted = by_lanes(draws, keys), by_xla(draws, keys)
    np.testing.assert_array_equal(bits, wanted[0], strict=True)
    # Round-off is measured in the uniform draw, since in JAX 0.10 XLA rounds the square of that.
    change = abs(normal - wanted[1]) * 2 * np.exp(-(normal**2) / 2) / np.sqrt(2 * np.pi)
    assert change.max() <= (16 if dtype == "float64" else 2) * np.finfo(dtype).eps
