"""One workload, run by kalmax and by a peer in turn."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np


@dataclass
class Side:
    """`function(*arguments)` gives a pytree of arrays, with the same leaves on both sides."""

    function: Callable[..., Any]
    arguments: tuple = ()
    jit: bool = True
    compile_seconds: float | None = field(default=None, init=False)
    megabytes: float | None = field(default=None, init=False)

    def prepare(self):
        """Compile, noting the better of two times from empty caches, and XLA's planned peak memory."""
        if self.jit:
            seconds = []
            for _ in range(2):
                jax.clear_caches()
                start = time.perf_counter()
                compiled = jax.jit(self.function).lower(*self.arguments).compile()
                seconds.append(time.perf_counter() - start)
            self.function, self.compile_seconds = compiled, min(seconds)
            plan = self.function.memory_analysis()
            self.megabytes = (plan.temp_size_in_bytes + plan.output_size_in_bytes) / 1e6

    def run(self):
        """The answer, and the seconds that it took."""
        start = time.perf_counter()
        answer = jax.block_until_ready(self.function(*self.arguments))
        return answer, time.perf_counter() - start


@dataclass
class Race:
    """Two sides that must agree to `tolerance`, relative to the size of each array."""

    ours: Side
    theirs: Side
    peer: str
    rows: int
    target: float
    aim: float | None = None
    tolerance: float = 1e-6
    compare: Callable[[Any, Any], None] | None = None  # for answers that agree only in distribution

    def check(self, ours, theirs):
        if self.compare is not None:
            return self.compare(ours, theirs)
        for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
            np.testing.assert_allclose(a, b, rtol=0, atol=self.tolerance * np.abs(b).max())

    def run(self, repeats=7, patience=4.0):
        """The best time of each side. A slow peer is run fewer times."""
        self.ours.prepare()
        self.theirs.prepare()
        (ours, _), (theirs, spent) = self.ours.run(), self.theirs.run()
        self.check(ours, theirs)
        del ours, theirs
        our_times, their_times = [], [spent]
        for _ in range(repeats):
            our_times.append(self.ours.run()[1])
            if sum(their_times) < patience:
                their_times.append(self.theirs.run()[1])
        return {
            "peer": str(self.peer),
            "ours_ns": min(our_times) / self.rows * 1e9,
            "theirs_ns": min(their_times) / self.rows * 1e9,
            "target": self.target,
            "aim": self.aim,
            "compile_seconds": [self.ours.compile_seconds, self.theirs.compile_seconds],
            "megabytes": [self.ours.megabytes, self.theirs.megabytes],
        }
