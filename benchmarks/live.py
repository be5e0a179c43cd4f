"""`kx.Live` against FilterPy, one reading at a time.

Each side predicts, updates and reads the mean. Every step is timed on its own, so each figure includes
one reading of the clock. The sides take turns in blocks, and must end on the same mean.
"""

import copy
import itertools
import math
import resource
import sys
import time

import numpy as np

import kalmax as kx

from . import gaussian

ROWS, BLOCKS = 2_000, 50


def filterpy_linear(p):
    from filterpy.kalman import KalmanFilter

    peer = KalmanFilter(4, 2)
    peer.x, peer.P, peer.Q, peer.R, peer.F, peer.H = map(np.array, p)

    def step(y):
        peer.predict()
        peer.update(y)
        return peer.x

    return step


def filterpy_turn(p):
    """The turn model with its Jacobians written out, in `math` since that is quicker than NumPy."""
    from filterpy.kalman import ExtendedKalmanFilter

    class Turning(ExtendedKalmanFilter):
        def predict_x(self, u=0):
            x, y, speed, heading, rate = self.x.tolist()
            cos, sin = 0.1 * math.cos(heading), 0.1 * math.sin(heading)
            self.F[0, 2], self.F[0, 3] = cos, -speed * sin
            self.F[1, 2], self.F[1, 3] = sin, speed * cos
            self.x = np.array([x + speed * cos, y + speed * sin, speed, heading + 0.1 * rate, rate])

    def radar(state):
        x, y = state[:2].tolist()
        return np.array([math.hypot(x, y), math.atan2(y, x)])

    def radar_slope(state):
        x, y = state[:2].tolist()
        r = math.hypot(x, y)
        return np.array([[x / r, y / r, 0, 0, 0], [-y / r**2, x / r**2, 0, 0, 0]])

    peer = Turning(5, 2)
    peer.x, peer.P, peer.Q, peer.R = map(np.array, p[:4])
    peer.F[3, 4] = 0.1

    def step(y):
        peer.predict()
        peer.update(y, radar_slope, radar)
        return peer.x

    return step


def ours(compiled):
    live = copy.copy(compiled)

    def step(y):
        live.step(y)
        return live.mean

    return step


def timed(step, ys):
    """The last mean, and the nanoseconds of each step."""
    spent, clock = [], time.perf_counter_ns
    for y in ys:
        start = clock()
        mean = step(y)
        spent.append(clock() - start)
    return mean, spent


def latency():
    """A live step and its mean, in microseconds"""
    rows = [["Workload", "Median", "FilterPy", "Ratio", "99.9th percentile", "FilterPy"]]
    workloads = (
        ("Linear", gaussian.linear(), filterpy_linear),
        ("Turn EKF", gaussian.turning(), filterpy_turn),
    )
    for name, p, peer in workloads:
        ys, live = list(np.array(gaussian.readings(p, ROWS))), kx.Live(gaussian.model(p), t0=-1)
        mine, theirs = [], []
        for _ in range(BLOCKS):
            (mean, spent), (their_mean, their_spent) = timed(ours(live), ys), timed(peer(p), ys)
            np.testing.assert_allclose(mean, their_mean, rtol=1e-6)
            mine += spent
            theirs += their_spent
        (a, tail), (b, their_tail) = (np.quantile(x, [0.5, 0.999]) / 1e3 for x in (mine, theirs))
        rows.append(
            [name, f"{a:.2f}", f"{b:.1f}", f"{a / b:.3f}", f"{tail:.1f}", f"{their_tail:.1f}"]
        )
    return rows


def late_rows(repeats=2_000):
    """One row that is two rows late, in microseconds of the process's CPU time"""
    p = gaussian.linear()
    y = np.array(gaussian.readings(p, 1))[0]
    compiled = kx.Live(gaussian.model(p), history=1e9)
    rows = [["Rows in the history", "Time"]]
    for held in 100, 100_000:
        live = copy.copy(compiled)
        for k in range(held):
            live.step(y, t=k)
        spent = 0
        for k in range(held, held + repeats):
            live.step(y, t=k)
            start = time.process_time_ns()
            live.step(y, t=k - 1.5)
            spent += time.process_time_ns() - start
        rows.append([f"{held:,}", f"{spent / repeats / 1e3:.1f}"])
    return rows


def stuck_clock():
    """Growth of resident memory in megabytes, with a history and every row at one time"""
    p = gaussian.linear()
    y = np.array(gaussian.readings(p, 1))[0]
    live = kx.Live(gaussian.model(p), history=1)
    marks = [10_000, 100_000, 1_000_000]
    before = resident_megabytes()
    sizes = []
    for first, last in itertools.pairwise([0, *marks]):
        for _ in range(first, last):
            live.step(y, t=0.0)
        sizes.append(f"{resident_megabytes() - before:.1f}")
    return [["Steps", *(f"{mark:,}" for mark in marks)], ["Growth", *sizes]]


def resident_megabytes():
    """What is resident now on Linux; elsewhere, the most that has been."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * resource.getpagesize() / 1e6


def memory(steps=10_000_000):
    """Resident memory in megabytes, as a live linear filter runs"""
    p, marks = gaussian.linear(), [steps // 1000, steps // 100, steps // 10, steps]
    ys = list(np.array(gaussian.readings(p, ROWS)))
    rows = [["Steps", *(f"{mark:,}" for mark in marks)]]
    for name, history in ("In order", 0), ("With a history, and one row in 100 late", 0.1):
        live, sizes = kx.Live(gaussian.model(p), history=history), []
        for first, last in itertools.pairwise([0, *marks]):
            for k in range(first, last):
                late = history and k % 100 == 99
                live.step(ys[k % ROWS], t=0.01 * k - (0.055 if late else 0))
            sizes.append(f"{resident_megabytes():.1f}")
        rows.append([name, *sizes])
    return rows
