"""JAX's random numbers: the same bits for the same key, and the same normal draws to round-off.

A key is one 64-bit node, with its first word in the low half, as it lies in memory.

Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3", SC11, 2011.
Giles, "Approximating the erfinv function", GPU Computing Gems Jade Edition, 2011.
"""

import math
from collections.abc import Callable

import jax
import numpy as np

from .arrays import Dense, array_of, each
from .elementary import polynomial
from .graph import F64, Node, Unsupported, branch, where
from .rules import Equation, rule

_WORD, _KEY = np.dtype(np.uint32), np.dtype(np.uint64)
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)

# Giles's coefficients, lowest power first, which XLA uses too.
# fmt: off
_SINGLE_CENTRE = (
    1.50140941, 0.246640727, -0.00417768164, -0.00125372503, 0.00021858087, -4.39150654e-06,
    -3.5233877e-06, 3.43273939e-07, 2.81022636e-08,
)
_SINGLE_TAIL = (
    2.83297682, 1.00167406, 0.00943887047, -0.0076224613, 0.00573950773, -0.00367342844,
    0.00134934322, 0.000100950558, -0.000200214257,
)
_CENTRE = (
    1.6536545626831027, 0.24015818242558962, -0.006033670871430149, -0.000740702534166267,
    0.00018673420803405714, -1.3882523362786469e-05, -1.3654692000834679e-06,
    4.2347877827932404e-07, -2.9070369957882005e-08, -4.112633980346984e-09, 1.0512122733215323e-09,
    -5.415412054294628e-11, -1.2975133253453532e-11, 2.6335093153082323e-12, -8.151934197605472e-14,
    -4.054566272975207e-14, 6.637638134358324e-15, 2.0972767875968562e-17, -1.333171662854621e-16,
    1.1157877678025181e-17, 1.28584807152564e-18, -1.6850591381820166e-19, -3.64441206401782e-21,
)
_TAIL = (
    3.0838856104922208, 1.0052589676941592, 0.005370914553590064, -0.003751208507569241,
    0.002491442096107851, -0.0016882755560235047, 0.0009532893797373805, -0.0003550375203628475,
    2.4031110387097894e-05, 6.828485145957318e-05, -4.7318229009055734e-05, 1.2475304481671779e-05,
    2.9234449089955446e-06, -4.013867526981546e-06, 1.5027403968909828e-06, 1.8239629214389228e-08,
    -2.7517406297064545e-07, 9.075656193888539e-08, 2.2137376921775787e-09,
)
_FAR_TAIL = (
    4.849906401408584, 1.0103004648645344, -0.00013871931833623122, -0.00021503011930044477,
    7.599527703001776e-05, -1.968177810553167e-05, 4.526062597223154e-06, -9.9298272942317e-07,
    2.2900482228026655e-07, -6.771199775845234e-08, 2.914795345090108e-08, -1.496002662714924e-08,
    7.61570120807834e-09, -3.789465440126737e-09, 1.5076572693500548e-09, -2.555641816996525e-10,
    -2.7109920616438573e-11,
)
# fmt: on


def _joined(low: Node, high: Node) -> Node:
    whole = low.astype(_KEY) | (high.astype(_KEY) << 32)
    whole.graph.known["low", whole], whole.graph.known["high", whole] = low, high
    return whole


def _words(key: Node) -> tuple[Node, Node]:
    if (low := key.graph.known.get(("low", key))) is not None:
        return low, key.graph.known["high", key]
    return key.astype(_WORD), (key >> 32).astype(_WORD)


def _threefry(key: Node, counter: Node | int) -> tuple[Node, Node]:
    """Threefry-2x32 with 20 rounds, of a counter whose first word is zero."""
    a, b = _words(key)
    schedule = a, b, a ^ b ^ 0x1BD11BDA
    b = b + counter
    for group in range(1, 6):
        for by in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = ((b << by) | (b >> (32 - by))) ^ a
        a, b = a + schedule[group % 3], b + (schedule[(group + 1) % 3] + group)
    return a, b


def _counted(e: Equation, keys: Dense, finish: Callable[[Node, Node], Node]) -> Dense:
    with e.context.manager:
        partitionable = jax.config.values.get("jax_threefry_partitionable", True)
    if not partitionable:
        raise Unsupported("jax_threefry_partitionable is off")
    if e.params.get("num_streams", 1) != 1:
        raise Unsupported("it draws from several streams at once")
    counters = range(math.prod(e.params["shape"]))
    return array_of([finish(*_threefry(key, i)) for key in keys.flat for i in counters], e.shape)


@rule("random_split")
def _split(e: Equation, keys: Dense) -> Dense:
    return _counted(e, keys, _joined)


@rule("random_bits")
def _bits(e: Equation, keys: Dense) -> Dense:
    wide = e.dtype == _KEY
    return _counted(e, keys, lambda a, b: _joined(b, a) if wide else (a ^ b).astype(e.dtype))


@rule("random_fold_in")
def _fold_in(e: Equation, keys: Dense, data: Dense) -> Dense:
    return each(lambda key, x: _joined(*_threefry(key, x.astype(_WORD))), keys, data)


@rule("random_seed")
def _seed(e: Equation, seeds: Dense) -> Dense:
    def key(seed: Node) -> Node:
        high = seed >> 32 if seed.dtype.itemsize == 8 else seed.like(0)
        return _joined(high.astype(_WORD), seed.astype(_WORD))

    return each(key, seeds)


@rule("random_wrap")
def _wrap(e: Equation, words: Dense) -> Dense:
    return each(_joined, words[..., 0], words[..., 1])


@rule("random_unwrap")
def _unwrap(e: Equation, keys: Dense) -> Dense:
    return array_of([word for key in keys.flat for word in _words(key)], e.shape)


@rule("erf_inv")
def _erf_inv(e: Equation, values: Dense) -> Dense:
    def inverse(x: Node) -> Node:
        w = -e.library("log", (1 - x) * (1 + x))  # Rounding x^2 would spoil the tails.
        root = w.then("sqrt")
        if x.dtype == F64:
            tail = where(w < 16, polynomial(_TAIL, root - 3.25), polynomial(_FAR_TAIL, root - 5))
            central, centre = w < 6.25, polynomial(_CENTRE, w - 3.125)
        else:
            tail = polynomial(_SINGLE_TAIL, root - 3)
            central, centre = w < 5, polynomial(_SINGLE_CENTRE, w - 2.5)
        return x * branch(central, [centre], [where(abs(x).eq(1), np.inf, tail)])[0]

    return each(inverse, values)
