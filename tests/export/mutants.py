"""One-line changes to an exported filter, all compiled into one program that picks one as it starts."""

import os
import re
import subprocess
from typing import NamedTuple

import numpy as np

from .harness import DRIVER, run

SWAPS = {
    " + ": [" - "],
    " - ": [" + "],
    " * ": [" / "],
    " / ": [" * "],
    " < ": [" > ", " <= "],
    " <= ": [" > ", " < "],
    " == ": [" != "],
    " != ": [" == "],
    " && ": [" || "],
    " || ": [" && "],
    "(!": ["("],
    "fabs(": ["("],
    "fabsf(": ["("],
    "sqrt(": ["("],
    "sqrtf(": ["("],
}
NUMBER = re.compile(r"(?<![\w.])(\d+(?:\.\d+)?(?:e[-+]\d+)?)(f?)(?![\w.])")
STATEMENT = re.compile(r"\s+(?:if \((.*)\) (?:\{|\*filter = next;)|[\w \[\]]+ = (.*);)")
PRELUDE = """#include <stdlib.h>
static int mutant;
__attribute__((constructor)) static void choose(void) { mutant = atoi(getenv("MUTANT")); }
"""


class Mutant(NamedTuple):
    line: int
    old: str
    new: str


def changed(expression):
    """Each way to change one operator, function or number."""
    for old, news in SWAPS.items():
        for found in re.finditer(re.escape(old), expression):
            for new in news:
                yield expression[: found.start()] + new + expression[found.end() :]
    for found in NUMBER.finditer(expression):
        value = float(found[1])
        if found[1].isdigit():
            news = [f"{int(value) + 1}"]
        else:
            news = [f"{x!r}{found[2]}" for x in ([1.01 * value, 1e30 * value] if value else [1.0])]
        for new in news:
            yield expression[: found.start()] + new + expression[found.end() :]
    if re.fullmatch(r"v\d+", expression):
        yield "0"


def build(folder, compiler, count, seed):
    """Some of the mutants, drawn at random. The environment's `MUTANT` picks one by its place."""
    source = (folder / "nav.c").read_text().replace("static const nav_t prior", "const nav_t prior")
    lines = source.splitlines()
    mutants = []
    for i, line in enumerate(lines):
        if (found := STATEMENT.fullmatch(line)) and "hidden" not in line and "for (" not in line:
            old = found[1] or found[2]
            mutants += [Mutant(i, old, new) for new in changed(old)]
        elif found := re.match(r"\s+\.\w+ = \{?([-\d.efu]+)", line):  # the start of the prior
            mutants += [Mutant(i, found[1], new) for new in changed(found[1])]
    mutants = [mutants[i] for i in np.random.default_rng(seed).permutation(len(mutants))[:count]]
    for i in {mutant.line for mutant in mutants}:
        own = {k: mutant for k, mutant in enumerate(mutants) if mutant.line == i}
        old = next(iter(own.values())).old
        choices = "".join(f"mutant == {k} ? ({mutant.new}) : " for k, mutant in own.items())
        start = re.match(r"\s+(if \(|.*? = \{?)", lines[i]).end()
        lines[i] = lines[i][:start] + lines[i][start:].replace(old, f"({choices}({old}))", 1)
    (folder / "mutants.c").write_text(PRELUDE + "\n".join(lines) + "\n")
    run(folder, compiler, "-O0", "-w", "-c", "mutants.c")
    for main, program in ("nav_test.c", "check.exe"), (DRIVER, "drive.exe"):
        run(folder, compiler, "-O0", "-I.", main, "mutants.o", "-lm", "-o", program)
    return mutants


def succeeds(folder, program, mutant):
    environment = {**os.environ, "MUTANT": str(mutant)}
    return not subprocess.run([folder / program], cwd=folder, env=environment).returncode


def survey(folder, compiler, count, tolerance, seed=0):
    """The mutants that alter the results on the rows in `rows.bin`, and those that pass the self-test."""
    mutants = build(folder, compiler, count, seed)
    assert succeeds(folder, "check.exe", -1) and succeeds(folder, "drive.exe", -1)
    right = np.fromfile(folder / "states.bin")

    def alters(k):
        if not succeeds(folder, "drive.exe", k):
            return True
        states = np.fromfile(folder / "states.bin")
        return not np.allclose(states, right, tolerance, tolerance, equal_nan=True)

    altering = [k for k in range(len(mutants)) if alters(k)]
    missed = [k for k in altering if succeeds(folder, "check.exe", k)]
    return [mutants[k] for k in altering], [mutants[k] for k in missed]
