"""Elementary functions as arithmetic without branches, so that they run across vector lanes.

Each is within 2 ulp over its whole range, given a fused multiply-add. Single precision goes through
double. An argument that a polynomial cannot serve, such as a huge angle, branches to math.h.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from .arithmetic import clamp, copysign, truncated
from .graph import F64, Node, branch, where

# Chebyshev fits by `mpmath.chebyfit`, lowest power first, to what each function below says.
# fmt: off
_SIN = (
    -0.16666666666666666, 0.008333333333333331, -0.00019841269841265017, 2.755731921930192e-06,
    -2.5052106219521895e-08, 1.6058529572267877e-10, -7.586576588171073e-13,
)
_COS = (
    0.041666666666666664, -0.0013888888888887382, 2.480158729874307e-05, -2.7557317260008837e-07,
    2.0876143827993133e-09, -1.1382456778061306e-11,
)
_ATAN = (
    -0.3333333333333333, 0.19999999999999488, -0.14285714285599188, 0.11111111100917376,
    -0.09090908620322523, 0.07692294712540285, -0.06666435677235948, 0.05879578429582425,
    -0.05240099507994713, 0.04628024868570153, -0.03806653672057366, 0.025006503566489507,
    -0.009215792047089858,
)
_TANH = (
    -0.3333333333333333, 0.13333333333333042, -0.05396825396789699, 0.021869488519008305,
    -0.008863235103240878, 0.0035921217511549622, -0.0014557754120478055, 0.0005896606577757043,
    -0.0002375906496055562, 9.257116129556769e-05, -3.12011014257974e-05, 6.485163482793113e-06,
)
_LOG = (
    0.666666666666667, 0.3999999999989931, 0.2857142862606338, 0.22222211120449298,
    0.1818289017031397, 0.15331686868638428, 0.14616878919029822,
)
_EXP = (
    0.5, 0.1666666666666667, 0.04166666666666667, 0.008333333333326119, 0.0013888888888883653,
    0.00019841269874876956, 2.4801587325811654e-05, 2.7557255328775363e-06, 2.755727335284493e-07,
    2.5105246725855422e-08, 2.091479665457699e-09,
)
# fmt: on

# Constants as sums of doubles.
_HALF_PI = 1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33
_LN2 = 0.6931471805599453, 2.3190468138462996e-17

# Adding this rounds to a whole number, and leaves that number in the low bits.
_ROUNDER = 1.5 * 2.0**52
_TINY = float(np.finfo(F64).tiny)


def _fma(a: Node, b: Node | float, c: Node | float) -> Node:
    return a.then("fma", b, c)


def polynomial(coefficients: Sequence[float], x: Node) -> Node:
    """By Horner's rule on the even and the odd powers apart, which halves the latency."""

    def horner(terms: Sequence[float]) -> Node:
        square, total = x * x, x.like(terms[-1])
        for term in reversed(terms[:-1]):
            total = term + total * square
        return total

    return horner(coefficients[::2]) + x * horner(coefficients[1::2])


def _unless(rare: Node, name: str, usual: Node, *args: Node) -> Node:
    return branch(rare, [args[0].call(name, *args[1:])], [usual])[0]


def _sine(name: str, x: Node) -> Node:
    """|x| = k pi/2 + r + tail, with sin r = r + r^3 SIN(r^2) and cos r = 1 - r^2/2 + r^4 COS(r^2)."""
    rounded = _fma(abs(x), 2 / math.pi, _ROUNDER)
    k = rounded - _ROUNDER
    coarse = _fma(k, -_HALF_PI[0], abs(x))  # exact
    # The product is rounded first, so that `coarse - r` is exact even where r nearly vanishes.
    r = coarse - _fma(k, _HALF_PI[1], 0)
    tail = _fma(k, -_HALF_PI[2], _fma(k, -_HALF_PI[1], coarse - r))
    z = r * r
    sine = r + _fma(z * r, polynomial(_SIN, z), tail)
    cosine = 1 + _fma(z, _fma(z, polynomial(_COS, z), -0.5), -r * tail)
    quadrant = rounded.view(np.int64) + int(name == "cos")
    sign = (quadrant << 62) ^ (x.view(np.int64) if name == "sin" else 0)
    value = where((quadrant << 63) < 0, cosine, sine).view(np.int64) ^ (sign & -(2**63))
    return _unless(abs(x) > 2.0**30, name, value.view(F64), x)


def _exp(x: Node) -> Node:
    """x = k ln 2 + r, with exp r = 1 + r + r^2 EXP(r)."""

    def power_of_two(rounded: Node) -> Node:
        return ((rounded.view(np.uint64) + 1023) << 52).view(F64)

    x = clamp(x.like(-746), x, x.like(710))
    k = _fma(x, 1 / _LN2[0], _ROUNDER) - _ROUNDER
    r = _fma(k, -_LN2[1], _fma(k, -_LN2[0], x))
    half = _fma(k, 0.5, _ROUNDER)  # 2^k itself may lie out of range.
    scale, rest = power_of_two(half), power_of_two(k - (half - _ROUNDER) + _ROUNDER)
    return (1 + _fma(r * r, polynomial(_EXP, r), r)) * scale * rest


def _log(x: Node, correction: Node | float = 0) -> Node:
    """x = 2^e (1 + f), and with s = f / (2 + f), log(1 + f) = 2 s + s^3 LOG(s^2)."""
    small = x < _TINY
    root_half = int(np.float64(math.sqrt(0.5)).view(np.uint64))
    bits = where(small, x * 2.0**54, x).view(np.uint64) + ((1023 << 52) - root_half)
    e = ((bits >> 52) | (1075 << 52)).view(F64) - where(small, 2.0**52 + 1077, x.like(2**52 + 1023))
    f = ((bits & (2**52 - 1)) + root_half).view(F64) - 1
    s, half_square = f / (2 + f), 0.5 * f * f
    rest = _fma(s, _fma(s * s, polynomial(_LOG, s * s), half_square), e * _LN2[1] + correction)
    value = _fma(e, _LN2[0], f - (half_square - rest))
    edge = where(x.eq(0), -np.inf, where(x < 0, np.nan, x))
    return where((x > 0) & (x < np.inf), value, edge)


def _log1p(x: Node) -> Node:
    u = 1 + x
    lost = where(x > 1, 1 - (u - x), x - (u - 1))
    return where(x.eq(0), x, _log(u, lost / u))


def _tanh(x: Node) -> Node:
    """Near zero, tanh x = x + x^3 TANH(x^2)."""
    a = abs(x)
    near, far = _fma(a * a * a, polynomial(_TANH, a * a), a), 1 - 2 / (_exp(a + a) + 1)
    return copysign(where(a < 0.625, near, far), x)


def _atan2(y: Node, x: Node) -> Node:
    """A whole number of eighths of a turn, and atan t = t + t^3 ATAN(t^2) for |t| up to a half."""
    steep, behind = abs(y) > abs(x), x < 0
    low, high = where(steep, abs(x), abs(y)), where(steep, abs(y), abs(x))
    diagonal = low + low > high
    t = where(diagonal, low - high, low) / where(diagonal, low + high, high)
    t = where(steep ^ behind, -t, t)
    eighths = where(diagonal, 1, x.like(0))
    eighths = where(steep, 2 - eighths, eighths)
    eighths = where(behind, 4 - eighths, eighths)
    rest = _fma(t * t * t, polynomial(_ATAN, t * t), eighths * (_HALF_PI[1] / 2))
    value = copysign(_fma(eighths, _HALF_PI[0] / 2, t) + rest, y)
    return _unless((high > 1e300) | (high < 1e-290), "atan2", value, y, x)


def _fmod(x: Node, y: Node) -> Node:
    """Exact. The rounded quotient is right, or one too great."""
    a, b = abs(x), abs(y)
    left = _fma(-truncated(a / b), b, a)
    value = copysign(where(left < 0, left + b, left), x)
    return _unless(~(a < b * 2.0**50) | (b > 1e290) | (b < 1e-290), "fmod", value, x, y)


_POLYNOMIALS: dict[str, Callable[..., Node]] = {
    "sin": functools.partial(_sine, "sin"),
    "cos": functools.partial(_sine, "cos"),
    "exp": _exp,
    "log": _log,
    "log1p": _log1p,
    "tanh": _tanh,
    "atan2": _atan2,
    "atan": lambda x: _atan2(x, x.like(1)),
    "fmod": _fmod,
}


def by_library(name: str, *args: Node) -> Node:
    """A function of math.h, as a call."""
    return args[0].call(name, *args[1:])


def by_polynomial(name: str, *args: Node) -> Node:
    """A function of math.h, as arithmetic where that is known."""
    wide = [x.astype(F64) for x in args]
    if name not in _POLYNOMIALS or all(x.op == "constant" for x in args):
        return by_library(name, *wide).astype(args[0].dtype)
    graph = args[0].graph
    if (key := (name, args)) not in graph.known:
        graph.known[key] = _POLYNOMIALS[name](*wide).astype(args[0].dtype)
    return graph.known[key]
