"""Compiles and runs exported filters."""

import os
import re
import subprocess
from pathlib import Path

import jax
import numpy as np

import kalmax as kx

from ..assertions import close, close_with_gaps

WARNINGS = ["-Wall", "-Wextra", "-pedantic", "-Werror"]
STRICT = ["-std=c99", *WARNINGS, "-Wshadow", "-Wconversion", "-Wdouble-promotion", "-Wvla"]
SANITIZED = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
CORTEX_M4 = ["-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard"]
DRIVER = Path(__file__).with_name("driver.c")


def run(folder, *command, status=0):
    # The leak checker cannot run in some containers, and there is no heap to check.
    environment = {**os.environ, "ASAN_OPTIONS": "detect_leaks=0"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == status, done.stderr[:3000]
    return done.stdout + done.stderr


def build_and_run(folder, compiler, *arguments, status=0):
    run(folder, compiler, *STRICT, "-I.", *arguments, "-lm", "-o", "program.exe")
    return run(folder, folder / "program.exe", status=status)


def check_in_c(folder, compiler, body, *arguments):
    """Run these statements on an initialised filter, `f`."""
    includes = "".join(f"#include <{x}.h>\n" for x in ("assert", "math", "string"))
    main = f"int main(void) {{\nnav_t f;\nnav_init(&f);\n{body}\nreturn 0;\n}}\n"
    (folder / "main.c").write_text(f'{includes}#include "nav.h"\n{main}')
    build_and_run(folder, compiler, "-Wno-double-promotion", "main.c", *(arguments or ["nav.c"]))


def macros(folder):
    found = re.findall(r"^#define NAV_(\w+) (\d+)", (folder / "nav.h").read_text(), re.MULTILINE)
    return {name: int(value) for name, value in found}


def flat(tree, rows):
    leaves = [np.reshape(x, (rows, -1)) for x in jax.tree.leaves(tree)]
    return np.hstack([np.zeros((rows, 0)), *leaves])


def stepped(folder, compiler, ys, times, inputs=None, flags=()):
    """What the struct holds after each row, and the step's cause."""
    rows, sizes = len(times), macros(folder)
    np.hstack([flat(x, rows) for x in (times, inputs, ys)]).tofile(folder / "rows.bin")
    build_and_run(folder, compiler, *flags, DRIVER, "nav.c")
    table = np.fromfile(folder / "states.bin").reshape(rows, -1)
    widths = [1, 1, 1, sizes["NX"], sizes["NP"] ** 2, len(jax.tree.leaves(ys))]
    names = "cause", "t", "row_log_likelihood", "mean", "cov", "nis", "used"
    return dict(zip(names, np.split(table, np.cumsum(widths), axis=1), strict=True))


def check_equal(states, result, tolerance):
    rows = len(result.mean)
    close(states["cause"], 0)
    for name in ("mean", "cov", "row_log_likelihood", "nis", "used"):
        close_with_gaps(states[name], flat(getattr(result, name), rows), tolerance, atol=tolerance)


def check_export(folder, compiler, model, ys, method=None, *, times, inputs=None, **options):
    """Export with no self-test, and compare each row with `filter`."""
    dtype = options.pop("dtype", None)
    result = kx.filter(model, ys, method, times=times, inputs=inputs, **options)
    example = jax.tree.map(lambda x: x[0], inputs)
    options = {"inputs": example, "dtype": dtype, "self_test": False, **options}
    kx.export_c(model, folder, method, name="nav", **options)
    states = stepped(folder, compiler, ys, times, inputs)
    check_equal(states, result, 1e-9 if dtype is None else 2e-4)


def doubles_in(folder, tool):
    """The routines for doubles that a Cortex-M4 would call."""
    run(folder, tool("arm-none-eabi-gcc"), *STRICT, *CORTEX_M4, "-c", "nav.c")
    needed = run(folder, tool("arm-none-eabi-nm"), "-u", "nav.o")
    return set(re.findall(r"__aeabi_(d\w+|\w+2d)\b", needed))
