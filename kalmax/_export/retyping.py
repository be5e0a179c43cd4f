"""Turns a trace made with 64-bit numbers into the one that JAX would have made without them."""

from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

_NARROWER = {np.dtype("float64"): np.dtype("float32"), np.dtype("int64"): np.dtype("int32")}
# Their results depend on the width of an operand, and not only on its value.
_ON_BITS = ("bitcast_convert_type", "shift_", "population_count", "clz", "nextafter", "random_")


class NeedsWidth(Exception):
    """The program would mean something else in 32 bits."""


def in_32_bits(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Every `float64` becomes a `float32`, and every `int64` an `int32`, in inner programs too."""
    return _Retyper().parameter(closed)


class _Retyper:
    def __init__(self) -> None:
        self.variables: dict[Var, Var] = {}

    def parameter(self, value: Any) -> Any:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            return self.program(value)
        if isinstance(value, np.dtype):
            return _NARROWER.get(value, value)
        if isinstance(value, tuple):
            parts = list(map(self.parameter, value))
            if all(new is old for new, old in zip(parts, value, strict=True)):
                return value
            return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
        return value

    def program(self, given: Any) -> Any:
        jaxpr = getattr(given, "jaxpr", given)
        # Newer JAX forgets which inputs are constants until it is given their values again.
        constvars = list(map(self.atom, jaxpr.constvars))
        retyped = jaxpr.replace(
            constvars=constvars,
            invars=list(map(self.atom, jaxpr.invars)),
            eqns=list(map(self.equation, jaxpr.eqns)),
            outvars=list(map(self.atom, jaxpr.outvars)),
        )
        if not isinstance(given, ClosedJaxpr):
            return retyped
        return ClosedJaxpr(retyped, list(map(_constant, given.consts, constvars)))

    def equation(self, equation: JaxprEqn) -> JaxprEqn:
        name = equation.primitive.name
        wide = any(_is_wide(x.aval) for x in (*equation.invars, *equation.outvars))
        if wide and name.startswith(_ON_BITS):
            raise NeedsWidth(name)
        return equation.replace(
            invars=list(map(self.atom, equation.invars)),
            outvars=list(map(self.atom, equation.outvars)),
            params={key: self.parameter(value) for key, value in equation.params.items()},
        )

    def atom(self, atom: Any) -> Any:
        if not _is_wide(atom.aval):
            return atom
        aval = atom.aval.update(dtype=_NARROWER[atom.aval.dtype])
        if isinstance(atom, Literal):
            return Literal(_rounded(atom.val, aval.dtype), aval)
        if atom not in self.variables:
            self.variables[atom] = type(atom)(aval)
        return self.variables[atom]


def _is_wide(aval: Any) -> bool:
    dtype = getattr(aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype in _NARROWER


def _constant(value: Any, variable: Any) -> Any:
    dtype = variable.aval.dtype
    if (
        not isinstance(dtype, np.dtype) or np.asarray(value).dtype == dtype
    ):  # A key's is not NumPy's.
        return value
    return _rounded(value, dtype)


def _rounded(value: Any, dtype: np.dtype) -> np.ndarray:
    wide = np.asarray(value)
    with np.errstate(all="ignore"):
        narrow = wide.astype(dtype)
    if dtype.kind == "f":
        lost = (np.isinf(narrow) & np.isfinite(wide)) | ((narrow == 0) & (wide != 0))
    else:
        lost = narrow != wide
    if lost.any():
        raise NeedsWidth(f"a constant does not fit {dtype}")
    return narrow
