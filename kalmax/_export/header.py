"""The header, which is also the manual of an exported filter."""

import math
from collections.abc import Iterator, Sequence

from .._compiler.c_operations import type_name
from .._compiler.c_stack import VECTOR_SLOT, optimised_stack, unoptimised_stack
from .._failures.causes import Cause
from .._live.layout import Slot, size_of
from .._model.model import labels_of
from .._spaces.spaces import angle_indices, curved_elements
from .firmware import Firmware
from .text import comment, quoted, suffixes

# Where a cause's own advice speaks of Python.
_ADVICE = {
    Cause.PRIOR: "the struct was not initialised, or a member that is read-only was changed.",
    Cause.TIMES: "t is before the last row's, or is not finite.",
    Cause.READING: "y holds an infinity, or a point outside its sensor's space. A gap is NAN.",
    Cause.INPUT: "u is NULL, or holds something else where an integer or a flag belongs.",
}


def header(name: str, firmware: Firmware) -> str:
    parts = _sizes, _inputs, _readings, _causes, _stack, _struct, _functions
    body = "\n\n".join("\n".join(part(name, firmware)) for part in parts)
    method = quoted(type(firmware.function.run.method).__name__)
    summary = comment(
        f"""A filter by the method {method}, in {type_name(firmware.function.dtype)}. Compile
        {name}.c as C99 or later, without -ffast-math, -ffinite-math-only, -fno-honor-nans,
        -fno-honor-infinities or -fsingle-precision-constant, and link it with the maths library. It
        has no heap, globals or recursion, so filters in different structs may run at the same time."""
    )
    return f"""{summary}

#ifndef KALMAX_{name}_H
#define KALMAX_{name}_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {{
#endif

{body}

#ifdef __cplusplus
}}
#endif

#endif
"""


def _define(name: str, suffix: str, value: int, remark: str = "") -> str:
    return f"#define {name.upper()}_{suffix} {value}" + f" /* {remark} */" * bool(remark)


def _sizes(name: str, firmware: Firmware) -> Iterator[str]:
    function, size = firmware.function, firmware.initial.mean.size
    n, space = math.isqrt(firmware.initial.cov.size), function.run.space
    notes = ["The state, in the model's order."]
    if (labels := labels_of(function.run.model)).names and labels.tangent_names:
        notes += [f"The elements of mean are {_counted(labels.names)}."]
        if labels.names != labels.tangent_names:
            notes += [f"The rows of cov are {_counted(labels.tangent_names)}."]
    if angles := angle_indices(space):
        notes += [f"Elements {list(angles)} are angles in radians, which wrap."]
    if curved := [i for i, x in enumerate(curved_elements(space, n)) if x and i not in angles]:
        notes += [f"""Rows {curved} of cov are tangent to the model's space. A quaternion is
            (w, x, y, z) in mean, and a rotation vector in body axes in cov."""]  # fmt: skip
    yield comment(" ".join(notes))
    yield f"typedef {type_name(function.dtype)} {name}_real;"
    yield _define(name, "NX", size, "elements of mean")
    yield _define(name, "NP", n, "rows of cov, and columns")


def _counted(names: Sequence[str]) -> str:
    return ", ".join(f"[{index}] {quoted(name)}" for index, name in enumerate(names))


def _described(slot: Slot) -> str:
    kind = "" if slot.is_real else "0 or 1" if slot.dtype == bool else "whole numbers"
    shape = f"shape {slot.shape}" + ", row-major" * (len(slot.shape) > 1) if slot.shape else ""
    order = f"in the order {' '.join(quoted(str(x)) for x in slot.columns)}" if slot.columns else ""
    return ", ".join(filter(None, [quoted(slot.name), shape, kind, order])) or "one number"


def _offsets(name: str, vector: str, slots: Sequence[Slot], what: str) -> Iterator[str]:
    for slot, suffix in zip(slots, suffixes([x.name for x in slots], what), strict=True):
        yield _define(name, f"{vector}_{suffix}", slot.offset, _described(slot))
        yield _define(name, f"N{vector}_{suffix}", slot.size)


def _inputs(name: str, firmware: Firmware) -> Iterator[str]:
    slots = firmware.function.inputs
    if not slots:
        yield comment("The model has no inputs, so u may be NULL.")
    elif slots[0].name:
        yield comment("The inputs, u. Each has an offset, and then a number of elements.")
        yield from _offsets(name, "U", slots, "inputs")
    else:
        yield comment(f"The inputs, u: {_described(slots[0])}.")
    yield _define(name, "NU", size_of(slots), "elements of u")


def _readings(name: str, firmware: Firmware) -> Iterator[str]:
    function = firmware.function
    if not function.named:
        yield comment("The reading, y. NAN marks an element that is missing.")
    else:
        yield comment(
            """The readings, y. Each sensor has an offset, and then a number of elements. NAN marks an
            element that is missing, so fill all those of a sensor that did not report."""
        )
        yield from _offsets(name, "Y", function.readings, "sensors")
    yield _define(name, "NY", size_of(function.readings), "elements of y")
    if function.named:
        yield "\n" + comment("Each sensor's place in nis, and its offset in used.")
        for i, suffix in enumerate(suffixes([x.name for x in function.used], "sensors")):
            yield _define(name, f"NIS_{suffix}", i)
            yield _define(name, f"USED_{suffix}", function.used[i].offset)


def _causes(name: str, firmware: Firmware) -> Iterator[str]:
    yield comment(f"What {name}_step returns. Advice is about the model and method in Python.")
    yield _define(name, "OK", 0)
    for cause in firmware.causes():
        advice = _ADVICE.get(cause, cause.advice)
        yield comment(f"Failed: {advice}")
        yield _define(name, f"FAILED_{cause.name}", int(cause))


def _stack(name: str, firmware: Firmware) -> Iterator[str]:
    copy = sum(x.nbytes + -x.nbytes % 8 for x in firmware.initial)
    schedule, slots = firmware.schedule, (firmware.function.dtype.itemsize, VECTOR_SLOT)
    estimates = *(optimised_stack(schedule, slot) for slot in slots), unoptimised_stack(schedule)
    small, large, slow = (64 * math.ceil((x + copy) / 64) for x in estimates)
    yield comment(
        f"""The stack that a step needs when it is optimised, beside that of math.h's functions.
        Unoptimised, allow {slow} bytes. These are estimates with a margin: -fstack-usage gives the
        figure for your compiler, and no row needs more than that."""
    )
    yield "#if defined(__ARM_ARCH_PROFILE) && __ARM_ARCH_PROFILE == 'M' && !defined(__ARM_FEATURE_MVE)"
    yield _define(name, "STACK_BYTES", small, "on a Cortex-M")
    yield "#else"
    yield _define(name, "STACK_BYTES", large, "where there may be vector registers to save")
    yield "#endif"


def _struct(name: str, firmware: Firmware) -> Iterator[str]:
    real, macro, fields = f"{name}_real", name.upper(), firmware.initial
    access = {x: "may be set" if x in firmware.held else "read-only" for x in ("mean", "cov")}
    yield comment(
        """A filter at its last row. Assigning the struct copies it. What you set between steps must be
        valid, as a prior must: it is not checked."""
    )
    yield f"typedef struct {name}_t {{"
    yield f"  {real} mean[{macro}_NX]; /* {access['mean']} */"
    yield f"  {real} cov[{macro}_NP * {macro}_NP]; /* row-major; {access['cov']} */"
    yield "  double t;"
    yield f"  {real} row_log_likelihood; /* of the elements used at this row alone */"
    yield f"  {real} nis[{fields.nis.size}]; /* each sensor's normalised innovation squared */"
    yield f"  uint8_t used[{fields.used.size}]; /* 1 for an element that came, and passed its gate */"
    yield "  /* The rest is private. */"
    for member in ("reals", "integers", "checksum"):
        if (array := getattr(fields, member)).size:
            yield f"  {real if member == 'reals' else type_name(array.dtype)} {member}[{array.size}];"
    yield f"}} {name}_t;"


def signatures(name: str) -> tuple[str, str]:
    """Those of `init` and `step`."""
    arrays = f"const {name}_real *u, const {name}_real *y"
    return (
        f"void {name}_init({name}_t *filter)",
        f"int {name}_step({name}_t *filter, double t, {arrays})",
    )


def _functions(name: str, firmware: Firmware) -> Iterator[str]:
    init, step = signatures(name)
    start = "the time of the first row, which only updates"
    yield comment(f"Start from the prior. It stands at {'filter->t' if firmware.leads else start}.")
    yield f"{init};\n"
    yield comment(
        """Take one row: predict to time t with the inputs u, and update with the readings y. If the
        model was run without times, t is the row's number, from 0. y may be NULL if nothing was
        read.""",
        "It returns 0, or a cause of failure. A step that fails leaves the struct unchanged.",
    )
    yield f"{step};\n"
    yield comment(
        f"In {name}_test.c. It returns 0, or the first row that is wrong, counting from 1."
    )
    yield f"int {name}_self_test(void);"
