"""The self-test, which users run on their target."""

import numpy as np

from .._compiler.c_operations import literal
from .firmware import Firmware
from .rehearsal import Rows, rehearsed
from .source import GUARDS
from .text import comment, initializer, listed


def self_test_source(name: str, firmware: Firmware, rows: Rows) -> str:
    macro, has_inputs = name.upper(), bool(rows.u.size)
    table = []
    for t, u, y, expected, slack in zip(*rows, *rehearsed(firmware, rows), strict=True):
        arrays = {".u = ": u, ".y = ": y, ".expected = ": expected}
        rounded = (literal(x.dtype.type(f"{x:.1e}")) for x in slack)
        table += ["  {", initializer(".t = ", np.asarray(t), 4)]
        table += [initializer(head, x, 4) for head, x in arrays.items() if x.size]
        table += [listed(".slack = {", rounded, "},", 4), "  },"]
    newline = "\n"
    inputs = f"\n  {name}_real u[{macro}_NU];" * has_inputs
    summary = comment(
        f"""Checks {name}.c against numbers from kalmax. With {name}.c, this is a whole program, which
        exits with 0 if all is well. To call {name}_self_test from your own, define
        {macro}_NO_MAIN. It prints nothing."""
    )
    return f"""{summary}

#include "{name}.h"

#include <math.h>

{GUARDS}

#define {macro}_TEST_ROWS {len(rows.t)}
#define {macro}_TEST_VALUES ({macro}_NX + {macro}_NP + 1) /* mean, variances and log-likelihood */

static const struct {{
  double t;{inputs}
  {name}_real y[{macro}_NY];
  {name}_real expected[{macro}_TEST_VALUES];
  {name}_real slack[{macro}_TEST_VALUES]; /* for round-off */
}} {name}_rows[{macro}_TEST_ROWS] = {{
{newline.join(table)}
}};

static int {name}_agrees(const {name}_t *filter, int row) {{
  for (int i = 0; i < {macro}_TEST_VALUES; ++i) {{
    const int j = i - {macro}_NX;
    const {name}_real want = {name}_rows[row].expected[i], slack = {name}_rows[row].slack[i];
    {name}_real got = filter->row_log_likelihood;
    if (j < {macro}_NP) got = j < 0 ? filter->mean[i] : filter->cov[j * ({macro}_NP + 1)];
    if (want != want ? got == got : !(got >= want - slack && got <= want + slack)) return 0;
  }}
  return 1;
}}

int {name}_self_test(void) {{
  {name}_t filter;
  {name}_init(&filter);
  for (int row = 0; row < {macro}_TEST_ROWS; ++row) {{
    const {name}_real *u = {f"{name}_rows[row].u" if has_inputs else "0"}, *y = {name}_rows[row].y;
    if ({name}_step(&filter, {name}_rows[row].t, u, y) != {macro}_OK) return row + 1;
    /* A step that fails must change nothing. */
    if ({name}_step(&filter, (double)NAN, u, y) != {macro}_FAILED_TIMES) return row + 1;
    if (!{name}_agrees(&filter, row)) return row + 1;
  }}
  return 0;
}}

#ifndef {macro}_NO_MAIN
int main(void) {{
  return {name}_self_test() != 0;
}}
#endif
"""
