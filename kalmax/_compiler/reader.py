"""Reads a traced program into a scalar graph."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from . import control, elementwise, indexing, matrices, random, reductions, shapes  # noqa: F401
from .arrays import (
    Stacked,
    Stored,
    Value,
    constants,
    dense,
    element_type,
    has_rows,
    row_of,
)
from .graph import INDEX, Graph, Loop, Node, Unsupported
from .rules import RULES, Equation
from .simplify import simplified
from .zeros import Sources

# A result with more rows than this is written by a loop.
_WRITTEN_OUT = 32


class Output(NamedTuple):
    """One result: its elements in order, or those of one row, if a loop gives it row by row."""

    nodes: list[Node]
    loop: Loop | None


class Function(NamedTuple):
    """A program as a graph. Its arguments and results are contiguous arrays, in row-major order."""

    arguments: Sequence[Any]  # their shapes and dtypes
    results: Sequence[Any]
    outputs: list[Output]
    vectorisable: int  # as in `Graph`
    most_picked: int  # as in `Graph`


def read(jaxpr: Any, library: Callable[..., Node], budget: int) -> Function:
    """`library` makes the functions of math.h. Raises `Unsupported` if it cannot be read."""
    graph = Graph(budget, simplified)
    arguments, results = [x.aval for x in jaxpr.invars], [x.aval for x in jaxpr.outvars]
    if any(jax.export.is_symbolic_dim(n) for x in arguments + results for n in x.shape):
        raise Unsupported("its shapes are symbolic")
    zero = graph.constant(0, INDEX)
    stored = [Stored(i, element_type(x), x.shape, zero) for i, x in enumerate(arguments)]
    values = _Reader(graph, library).read(jaxpr, stored)
    outputs = [_output(graph, value) for value in values]
    return Function(arguments, results, outputs, graph.vectorisable, graph.most_picked)


def _output(graph: Graph, value: Value) -> Output:
    if isinstance(value, Stacked):
        return Output(list(value.nodes.flat), value.loop)
    if not value.shape or value.shape[0] <= _WRITTEN_OUT or not has_rows(value):
        return Output(list(dense(graph, value).flat), None)
    loop = Loop(graph, (), value.shape[0])
    nodes = list(dense(graph, row_of(value, loop.index)).flat)
    loop.close((), nodes)
    return Output(nodes, loop)


class _Reader:
    def __init__(self, graph: Graph, library: Callable[..., Node]) -> None:
        self.graph = graph
        self.library = library
        self.sources = Sources()

    def read(self, jaxpr: Any, operands: Sequence[Value]) -> list[Value]:
        known, inner = {}, getattr(jaxpr, "jaxpr", jaxpr)
        for var, value in zip(inner.constvars, getattr(jaxpr, "consts", ()), strict=True):
            known[var] = self._constant(value, var.aval)
        known.update(zip(inner.invars, operands, strict=True))

        def values(atoms: Sequence[Any]) -> list[Value]:
            return [
                self._constant(x.val, x.aval) if type(x) is Literal else known[x] for x in atoms
            ]

        for equation in inner.eqns:
            results = self._apply(equation, values(equation.invars))
            known.update(zip(equation.outvars, results, strict=True))
        return values(inner.outvars)

    def _constant(self, value: Any, aval: Any) -> Value:
        dtype = element_type(aval)
        if dtype != aval.dtype:
            with jax.ensure_compile_time_eval():
                value = np.array(jax.random.key_data(value)).view(dtype)[..., 0]
        return constants(self.graph, value, dtype)

    def _apply(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        name, graph = equation.primitive.name, self.graph
        if name not in RULES:
            raise Unsupported(f"it uses the operation {name}")
        _, lazy = RULES[name]
        results: list[Any] = [var.aval for var in equation.outvars]
        dtypes = [element_type(aval) for aval in results]
        if not lazy:
            operands = [dense(graph, x) for x in operands]
        e = Equation(name, equation.params, results, equation.ctx, graph, self.library, self.read)
        operands = self.sources.operands_for(e, operands)
        values = self.sources.apply(e, operands)
        values = values if isinstance(values, list) else [values]
        for value, aval, dtype in zip(values, results, dtypes, strict=True):
            mistyped = isinstance(value, np.ndarray) and value.size and value.flat[0].dtype != dtype
            if value.shape != aval.shape or mistyped:
                raise Unsupported(f"it uses {name} with a change of shape or type")
        self.sources.note(e, operands, values)
        return values
