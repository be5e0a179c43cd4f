"""The files as compilers, linkers and a microcontroller see them."""

import re

import pytest

from .harness import CORTEX_M4, STRICT, WARNINGS, build_and_run, doubles_in, macros, run

thorough = pytest.mark.thorough


def stack_of(folder):
    rows = [line.split("\t") for line in (folder / "nav.su").read_text().splitlines()]
    assert all(row[2] in ("static", "dynamic,bounded") for row in rows)
    return sum(int(row[1]) for row in rows)


def test_the_self_test_passes_and_can_fail(robot_in, tool):
    compiler, folder = tool("gcc"), robot_in("float64")
    build_and_run(folder, compiler, "nav.c", "nav_test.c")
    source = (folder / "nav.c").read_text()
    (folder / "wrong.c").write_text(source.replace("* 0.01", "* 0.0100001"))
    build_and_run(folder, compiler, "wrong.c", "nav_test.c", status=1)


def test_only_standard_headers_are_used_and_fast_math_is_refused(robot_in, tool):
    compiler, folder = tool("gcc"), robot_in("float64")
    included = {
        x for path in folder.iterdir() for x in re.findall("#include (.*)", path.read_text())
    }
    assert included == {'"nav.h"', "<math.h>", "<stdint.h>"}
    assert "NaN marks gaps" in run(folder, compiler, "-ffast-math", "-E", "nav.c", status=1)


@thorough
@pytest.mark.parametrize(("compiler", "cpp"), [("gcc", "g++"), ("clang", "clang++")])
def test_optimised_within_its_stack_and_called_from_cpp(robot_in, tool, compiler, cpp):
    folder = robot_in("float32")
    unoptimised = re.search(r"allow\s+(\d+)", (folder / "nav.h").read_text())
    for level, bound in ("-O0", int(unoptimised[1])), ("-O2", macros(folder)["STACK_BYTES"]):
        flags = [*STRICT, level, "-fstack-usage", "-DNAV_NO_MAIN"]
        run(folder, tool(compiler), *flags, "-c", "nav.c", "nav_test.c")
        assert stack_of(folder) <= bound
    main = "int main() { nav_t f; nav_init(&f); return nav_self_test() + (f.mean[2] != 3); }\n"
    (folder / "main.cpp").write_text('#include "nav.h"\n' * 2 + main)
    run(folder, tool(cpp), *WARNINGS, "main.cpp", "nav.o", "nav_test.o", "-o", "program.exe")
    run(folder, folder / "program.exe")


@thorough
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_on_a_cortex_m4(robot_in, tool, dtype):
    compiler, folder = tool("arm-none-eabi-gcc"), robot_in(dtype)
    run(folder, compiler, *STRICT, *CORTEX_M4, "-Os", "-fstack-usage", "-c", "nav.c")
    defined = run(folder, compiler, *CORTEX_M4, "-E", "-dM", "nav.h")
    stated = int(re.findall(r"NAV_STACK_BYTES (\d+)", defined)[0])
    assert stack_of(folder) <= stated < macros(folder)["STACK_BYTES"]
    symbols = [x.split()[-2:] for x in run(folder, "arm-none-eabi-nm", "nav.o").splitlines()]
    assert {kind for kind, _ in symbols} <= set("TtrU")  # code, constants, and what it calls
    assert {name for kind, name in symbols if kind == "T"} == {"nav_init", "nav_step"}
    allowed = "__aeabi_.*|mem(cpy|set)|(sin|cos|log|sqrt|rint)f?"
    assert all(re.fullmatch(allowed, name) for kind, name in symbols if kind == "U")
    run(folder, compiler, *STRICT, *CORTEX_M4, "--specs=nosys.specs", "nav.o", "nav_test.c", "-lm")
    if dtype == "float32":
        assert doubles_in(folder, tool) <= {"dsub", "d2f"}


@pytest.mark.parametrize(
    ("compiler", "flag", "message"),
    [
        ("gcc", "-fsingle-precision-constant", "needs_no_fsingle_precision_constant"),
        ("clang", "-fno-honor-nans", "without -fno-honor-nans"),
    ],
)
def test_flags_that_would_change_the_results_are_refused(robot_in, tool, compiler, flag, message):
    folder = robot_in("float64")
    assert message in run(folder, tool(compiler), "-O1", flag, "-c", "nav.c", status=1)
