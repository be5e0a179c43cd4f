"""The source file: the compiler's function for one row, and the two that users call."""

import numpy as np

from .._compiler.c_source import c_function
from .firmware import Fields, Firmware
from .header import signatures
from .text import initializer, listed

GUARDS = """\
#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "NaN marks gaps and failures. Compile this file without -ffast-math and -ffinite-math-only."
#endif"""

# clang has no macro for -fno-honor-nans, but its optimiser then knows that nothing is NaN.
_NAN_GUARD = """\
#if defined(__clang__) && defined(__has_attribute)
#if __has_attribute(error)
  extern void {name}_needs_nan(void)
      __attribute__((error("NaN marks gaps and failures. Compile without -fno-honor-nans.")));
  volatile float hidden = 0;
  const float unknown = hidden;
  if (__builtin_constant_p(unknown != unknown)) {name}_needs_nan();
#endif
#endif"""


def source(name: str, firmware: Firmware) -> str:
    init, step = signatures(name)
    fields, function, macro = firmware.initial, firmware.function, name.upper()
    members = {member: x for member, x in fields._asdict().items() if x.size}
    prior = "\n".join(initializer(f".{member} = ", x, 4) for member, x in members.items())

    def addresses(struct: str) -> list[str]:
        return ["&" * (not x.ndim) + struct + member for member, x in members.items()]

    after = [f"next_{member}" for member in Fields._fields]
    parameters = [*Fields._fields, "time", "u", "y", *after, "cause"]
    row = ["&t", *["u"] * bool(function.u.size), "y ? y : silence"]
    arguments = [*addresses("filter->"), *row, *addresses("next."), "&cause"]
    silence = initializer("", np.full(function.y.shape, np.nan, function.dtype), 4)
    check = f"if (!u) return {macro}_FAILED_INPUT;" if function.u.size else "(void)u;"
    return f"""
#include "{name}.h"

#include <math.h>

{GUARDS}

/* This fails to compile where double has only 32 bits. */
typedef char {name}_needs_64_bit_double[sizeof(double) == 8 ? 1 : -1];
/* This fails to compile with -fsingle-precision-constant, which rounds every constant to a float. */
typedef char {name}_needs_no_fsingle_precision_constant[sizeof(0.1) == sizeof(double) ? 1 : -1];

{c_function(firmware.schedule, f"{name}_row", parameters)}

{init} {{
  static const {name}_t prior = {{
{prior}
  }};
{_NAN_GUARD.format(name=name)}
  *filter = prior;
}}

{step} {{
  static const {name}_real silence[{macro}_NY] =
{silence[:-1]};
  {name}_t next;
  int32_t cause;
  {check}
{listed(f"{name}_row(", arguments, ");", 2)}
  if (cause == {macro}_OK) *filter = next;
  return (int)cause;
}}
"""
