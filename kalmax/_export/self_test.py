"""The self-test, which users run on their target."""

from collections.abc import Iterator

import numpy as np

from .._compiler.c_operations import literal
from .firmware import Firmware
from .probes import probe_checks
from .reference import Check, Reference
from .rows import Row
from .source import GUARDS
from .text import comment, initializer, listed


def self_test_source(name: str, firmware: Firmware, log: list[Row]) -> str:
    macro = name.upper()
    reference = Reference(firmware, log)
    checks = [*reference.checks, *probe_checks(reference, log)]
    table = "\n".join(line for check in checks for line in _entry(check))
    summary = comment(
        f"""Checks {name}.c against numbers from kalmax. With {name}.c, this is a whole program, which
        exits with 0 if all is well. To call {name}_self_test from your own, define
        {macro}_NO_MAIN. It prints nothing.""",
        f"""The first {len(log)} rows are a log, taken in order. Each of the rest is a probe, taken
        from the end of that log or from the prior: of a gate, a branch or a failure.""",
    )
    member = null_inputs = ""
    inputs = "0"
    if firmware.function.u.size:
        member = f"\n  {name}_real u[{macro}_NU];"
        inputs = "row->u"
        null_inputs = (
            f"\n  if ({name}_step(filter, row->t, 0, y) != {macro}_FAILED_INPUT) return 0;"
        )
    return f"""{summary}

#include "{name}.h"

#include <math.h>

{GUARDS}

#define {macro}_TEST_LOG {len(log)}
#define {macro}_TEST_ROWS {len(checks)}
#define {macro}_TEST_VALUES {len(checks[0].expected)}

typedef struct {{
  double t;{member}
  {name}_real y[{macro}_NY];
  {name}_real shift[{macro}_NX]; /* added to the mean beforehand */
  uint8_t from_prior, silent, cause;
  /* mean, the upper triangle of cov, row_log_likelihood, nis and used */
  {name}_real expected[{macro}_TEST_VALUES];
  {name}_real slack[{macro}_TEST_VALUES]; /* for round-off */
}} {name}_test_row;

static const {name}_test_row {name}_rows[{macro}_TEST_ROWS] = {{
{table}
}};

static int {name}_near({name}_real got, const {name}_test_row *row, int k) {{
  const {name}_real want = row->expected[k], slack = row->slack[k];
  if (want != want) return got != got;
  return got == want || (got - want <= slack && want - got <= slack);
}}

static int {name}_agrees(const {name}_t *filter, const {name}_test_row *row) {{
  int k = 0, all = 1;
  for (int i = 0; i < {macro}_NX; ++i) all &= {name}_near(filter->mean[i], row, k++);
  for (int i = 0; i < {macro}_NP; ++i) {{
    for (int j = i; j < {macro}_NP; ++j) {{
      all &= {name}_near(filter->cov[i * {macro}_NP + j], row, k);
      all &= {name}_near(filter->cov[j * {macro}_NP + i], row, k++);
    }}
  }}
  all &= {name}_near(filter->row_log_likelihood, row, k++);
  for (int i = 0; i < {firmware.initial.nis.size}; ++i) all &= {name}_near(filter->nis[i], row, k++);
  for (int i = 0; i < {firmware.initial.used.size}; ++i) {{
    all &= {name}_near(({name}_real)filter->used[i], row, k++);
  }}
  return all;
}}

static int {name}_passes({name}_t *filter, const {name}_test_row *row) {{
  const {name}_real *u = {inputs}, *y = row->silent ? 0 : row->y;
  const double t = row->cause ? filter->t : row->t;
  for (int i = 0; i < {macro}_NX; ++i) {{
    if (row->shift[i] != 0) filter->mean[i] += row->shift[i];
  }}
  if ({name}_step(filter, row->t, u, y) != row->cause) return 0;
  /* A step that fails must change nothing. */{null_inputs}
  if (!row->cause && {name}_step(filter, (double)NAN, u, y) != {macro}_FAILED_TIMES) return 0;
  return filter->t == t && {name}_agrees(filter, row);
}}

int {name}_self_test(void) {{
  {name}_t filter, probe;
  {name}_init(&filter);
  for (int k = 0; k < {macro}_TEST_ROWS; ++k) {{
    probe = filter;
    if ({name}_rows[k].from_prior) {name}_init(&probe);
    if (!{name}_passes(k < {macro}_TEST_LOG ? &filter : &probe, &{name}_rows[k])) return k + 1;
  }}
  return 0;
}}

#ifndef {macro}_NO_MAIN
int main(void) {{
  return {name}_self_test() != 0;
}}
#endif
"""


def _entry(check: Check) -> Iterator[str]:
    """One element of the table. What is left out is zero."""
    row, from_prior, shift = check.probe
    members = {
        "t": np.array(row.t, np.float64),
        "u": row.u,
        "y": row.y,
        "shift": shift,
        "from_prior": np.array(1) if from_prior else None,
        "silent": np.array(1) if np.isnan(row.y).all() else None,
        "cause": np.array(check.cause) if check.cause else None,
        "expected": check.expected,
    }
    yield "  {"
    for member, values in members.items():
        if values is not None and values.size:
            yield initializer(f".{member} = ", values, 4)
    with np.errstate(over="ignore"):
        rounded = [literal(x.dtype.type(f"{x:.1e}")) for x in check.slack]
    yield listed(".slack = {", rounded, "},", 4)
    yield "  },"
