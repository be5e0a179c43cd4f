"""Exported filters on a Cortex-M4 and on this machine: `python -m benchmarks.firmware`.

Sizes are from arm-none-eabi-gcc, without the C library. Times are from `cc`, with every sensor reporting
at every row: the quickest of many passes, which must end on `filter`'s mean.
"""

import re
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np

import kalmax as kx

from . import gaussian

ROWS, PASSES = 200, 500
CORTEX_M4 = "-mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard"
FLAGS = "-std=c99 -O2 -fno-math-errno -ffp-contract=fast"
TIMER = """
#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <time.h>
#include "nav.h"

static double times[ROWS];
static nav_real rows[ROWS][NAV_NU + NAV_NY];

static double now(void) {
  struct timespec t;
  clock_gettime(CLOCK_MONOTONIC, &t);
  return t.tv_sec + 1e-9 * t.tv_nsec;
}

int main(void) {
  nav_t filter;
  double best = 1e9;
  if (!fread(times, sizeof times, 1, stdin) || !fread(rows, sizeof rows, 1, stdin)) return 1;
  for (int pass = 0; pass < PASSES; ++pass) {
    nav_init(&filter);
    const double start = now();
    for (int k = 0; k < ROWS; ++k)
      if (nav_step(&filter, times[k], rows[k], rows[k] + NAV_NU)) return 2;
    const double taken = now() - start;
    if (taken < best) best = taken;
  }
  printf("%g %zu", best / ROWS, sizeof filter);
  for (int i = 0; i < NAV_NX; ++i) printf(" %.17g", (double)filter.mean[i]);
  return 0;
}
"""


def turn():
    return gaussian.model(gaussian.turning()), 0.1 * np.arange(ROWS), None


def attitude():
    """A quaternion and three gyro biases, from an accelerometer and a magnetometer."""
    sensors = {
        "accelerometer": kx.models.direction_sensor(0.01, [0, 0, 9.81]),
        "magnetometer": kx.models.direction_sensor(1e-3, [0.4, 0, -0.9]),
    }
    prior = kx.Gaussian([1, 0, 0, 0, 0, 0, 0], [0.01] * 3 + [1e-4] * 3)
    model = kx.Model(prior, kx.models.attitude(1e-5, 1e-7), sensors, space=kx.Quaternion(0))
    return model, 0.01 * np.arange(ROWS), np.random.default_rng(0).normal(size=(ROWS, 3))


def run(folder, command, given=None):
    done = subprocess.run(
        command.split(), cwd=folder, input=given, check=True, stdout=subprocess.PIPE
    )
    return done.stdout.decode()


def on_cortex_m4(folder):
    """Bytes of code and constants, of stack, and of the stack that the header states."""
    run(folder, f"arm-none-eabi-gcc {FLAGS} {CORTEX_M4} -fstack-usage -c nav.c")
    code = int(run(folder, "arm-none-eabi-size nav.o").splitlines()[1].split()[0])
    frames = re.findall(r"nav_(?:step|row)\S*\t(\d+)", (folder / "nav.su").read_text())
    defined = run(folder, f"arm-none-eabi-gcc {CORTEX_M4} -E -dM nav.h")
    return code, sum(map(int, frames)), int(re.findall(r"STACK_BYTES (\d+)", defined)[0])


def on_host(folder, times, rows):
    """Seconds a step, the bytes of the struct, and the last mean."""
    (folder / "timer.c").write_text(TIMER)
    run(folder, f"cc {FLAGS} -DROWS={ROWS} -DPASSES={PASSES} timer.c nav.c -lm -o timer")
    seconds, size, *mean = run(folder, "./timer", times.tobytes() + rows.tobytes()).split()
    return float(seconds), int(size), np.array(mean, float)


def main():
    kx.configure(backend="xla")
    print("| Filter | Precision | Code | Stack | `STACK_BYTES` | Struct | Host step |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for label, case in ("Turn EKF", turn), ("Attitude EKF", attitude):
        model, times, inputs = case()
        ys = kx.simulate(jax.random.key(0), model, times=times, inputs=inputs).measurements
        expected = kx.filter(model, ys, times=times, inputs=inputs).mean[-1]
        example = None if inputs is None else inputs[0]
        for real, dtype in ("float", "float32"), ("double", "float64"):
            rows = np.hstack(jax.tree.leaves((inputs, ys))).astype(dtype)
            with tempfile.TemporaryDirectory() as place:
                folder = Path(place)
                kx.export_c(model, folder, name="nav", inputs=example, dtype=dtype, self_test=False)
                code, stack, stated = on_cortex_m4(folder)
                seconds, size, mean = on_host(folder, times, rows)
            tolerance = np.sqrt(np.finfo(dtype).eps)
            np.testing.assert_allclose(mean, expected, rtol=tolerance, atol=tolerance)
            sizes = " | ".join(f"{x:,}" for x in (code, stack, stated, size))
            print(f"| {label} | {real} | {sizes} | {1e6 * seconds:.2f} µs |", flush=True)


if __name__ == "__main__":
    main()
