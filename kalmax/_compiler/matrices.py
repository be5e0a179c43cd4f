"""Rules for products, factors and solves of small matrices, written out element by element."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .arithmetic import converted
from .arrays import Dense, Value, array_of, constants, each, element_type
from .graph import BOOL, Node, Unsupported, where
from .rules import Equation, rule

# A product may multiply so many times its budget, since most of a sparse one folds away.
_SPARSITY = 2


def _less(x: Any, a: Iterable[Node], b: Iterable[Node]) -> Node:
    """`x - a . b`."""
    return functools.reduce(operator.sub, map(operator.mul, a, b), x)


def _is_dense(x: Dense) -> bool:
    return 3 * sum(node.op == "constant" and not node.value for node in x.flat) < x.size


def _selecting(a: Node, b: Node) -> Node:
    """A term in a product of two vectors, where XLA takes `flag * x` for a select."""
    for flag, x in (a, b), (b, a):
        if flag.op == "convert" and flag.args[0].dtype == BOOL:
            return where(flag.args[0], x, 0)
    return a * b


def _product(e: Equation, a: Dense, b: Dense) -> Dense:
    """Of a (batch, m, k) and a (batch, n, k) array."""
    if e.dtype == BOOL:
        raise Unsupported("it multiplies matrices of booleans")
    e.graph.afford(a.size * b.shape[1] // _SPARSITY)
    a, b = (each(lambda node: converted(node, e.dtype), x) for x in (a, b))
    zero = e.graph.constant(0, e.dtype)
    times = (
        _selecting if e.name == "dot_general" and a.shape[1] == b.shape[1] == 1 else operator.mul
    )
    sizes = sorted([*a.shape[1:], b.shape[1]])
    if sizes[0] >= 4 and sizes[-1] >= 8 and all(_is_dense(x) for x in (a, b)):
        e.graph.vectorisable += 2 * a.size * b.shape[1]
        e.graph.afford(2 * e.graph.vectorisable)
    sums = (
        sum((times(x, y) for x, y in zip(row, column, strict=True) if x is not zero is not y), zero)
        for rows, columns in zip(a.tolist(), b.tolist(), strict=True)
        for row, column in itertools.product(rows, columns)
    )
    return array_of(sums, e.shape)


@rule("dot_general")
def _dot_general(e: Equation, a: Dense, b: Dense) -> Dense:
    def grouped(x: Dense, summed: Sequence[int], batch: Sequence[int]) -> Dense:
        groups = batch, [axis for axis in range(x.ndim) if axis not in (*summed, *batch)], summed
        sizes = [math.prod(x.shape[axis] for axis in group) for group in groups]
        return x.transpose(*itertools.chain(*groups)).reshape(sizes) if x.ndim else x.reshape(sizes)

    return _product(e, *map(grouped, (a, b), *e.params["dimension_numbers"]))


@rule("small_product")
def _small_product(e: Equation, a: Dense, b: Dense) -> Dense:
    return _product(e, a.reshape(-1, *a.shape[-2:]), b.reshape(-1, *b.shape[-2:]).swapaxes(1, 2))


def _each_matrix(
    function: Callable[..., Sequence[Dense]], e: Equation, *arrays: Dense
) -> list[Value]:
    results = [np.empty(result.shape, object) for result in e.results]
    for index in np.ndindex(arrays[0].shape[:-2]):
        for whole, part in zip(results, function(*(x[index].copy() for x in arrays)), strict=True):
            whole[index] = part
    return [*results]


@rule("cholesky")
def _cholesky(e: Equation, matrices: Dense) -> list[Value]:
    def factor(A: Dense) -> list[Dense]:
        definite = e.graph.constant(True, BOOL)
        for j in range(len(A)):
            pivot = _less(A[j, j], A[j, :j], A[j, :j])
            definite, A[j, j], A[j, j + 1 :] = (
                definite & (pivot > 0),
                pivot.then("sqrt"),
                pivot.like(0),
            )
            for i in range(j + 1, len(A)):
                A[i, j] = _less(A[i, j], A[i, :j], A[j, :j]) / A[j, j]
        return [each(lambda x: where(definite, x, np.nan), A)]

    return _each_matrix(factor, e, matrices)


@rule("triangular_solve")
def _triangular_solve(e: Equation, *matrices: Dense) -> list[Value]:
    def solve(A: Dense, B: Dense) -> list[Dense]:
        left, lower = e.params["left_side"], e.params["lower"]
        if e.params["transpose_a"] == left:
            A, lower = A.T, not lower
        X = B if left else B.T
        if not lower:
            A, X = A[::-1, ::-1], X[::-1]
        for i, j in np.ndindex(X.shape):
            X[i, j] = _less(X[i, j], A[i, :i], X[:i, j]) / (
                1 if e.params["unit_diagonal"] else A[i, i]
            )
        return [B]

    return _each_matrix(solve, e, *matrices)


@rule("lu")
def _lu(e: Equation, matrices: Dense) -> list[Value]:
    """With partial pivoting, as LAPACK does it."""

    def factor(A: Dense) -> list[Dense]:
        order = constants(e.graph, np.arange(len(A)), element_type(e.results[1]))
        pivots = order[: min(A.shape)].copy()
        A = np.concatenate([A, order[:, None]], axis=1)
        for j in range(len(pivots)):
            best = abs(A[j, j])
            for i in range(j + 1, len(A)):
                wins = abs(A[i, j]) > best
                best, pivots[j] = where(wins, abs(A[i, j]), best), where(wins, i, pivots[j])
            top = A[j].copy()
            for i in range(j + 1, len(A)):
                choose = functools.partial(where, pivots[j].eq(i))
                A[j], A[i] = each(choose, A[i], A[j]), each(choose, top, A[i])
            for i in range(j + 1, len(A)):
                A[i, j] = where(A[j, j].eq(0), A[i, j], A[i, j] / A[j, j])
                for k in range(j + 1, A.shape[1] - 1):
                    A[i, k] = A[i, k] - A[i, j] * A[j, k]
        return [A[:, :-1], pivots, A[:, -1]]

    return _each_matrix(factor, e, matrices)


@rule("custom_linear_solve", lazy=True)
def _linear_solve(e: Equation, *operands: Value) -> list[Value]:
    lengths = e.params["const_lengths"]
    own = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
    return e.read(e.params["jaxprs"].solve, [*own, *operands[sum(lengths) :]])
