"""The table of rules, each of which reads one JAX primitive into nodes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .arrays import Dense, Value, array_of, element_type
from .graph import Graph, Node


class Equation(NamedTuple):
    """One use of a primitive, and the means to read it."""

    name: str
    params: Mapping[str, Any]
    results: Sequence[Any]  # their shapes and dtypes
    context: Any  # JAX's settings where it was traced, which XLA heeds
    graph: Graph
    library: Callable[..., Node]  # a function of math.h, by its name and its arguments
    read: Callable[[Any, Sequence[Value]], list[Value]]  # an inner jaxpr, on these operands

    @property
    def shape(self) -> tuple[int, ...]:
        return self.results[0].shape

    @property
    def dtype(self) -> np.dtype:
        return element_type(self.results[0])

    def full(self, value: float) -> Dense:
        return np.broadcast_to(array_of([self.graph.constant(value, self.dtype)], ()), self.shape)


Rule = TypeVar("Rule", bound=Callable[..., Value | list[Value]])

RULES: dict[str, tuple[Callable[..., Any], bool]] = {}


def rule(*names: str, lazy: bool = False) -> Callable[[Rule], Rule]:
    """Register `function(equation, *operands)`. Its operands are `Dense`, unless it is `lazy`."""

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, (function, lazy)))
        return function

    return register
