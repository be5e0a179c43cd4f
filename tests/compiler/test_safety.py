"""A kernel keeps to its buffers, and its results depend on nothing but its arguments."""

import gc
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import kalmax as kx
from kalmax._compiler import compile_function, ffi
from kalmax._compiler.llvm_kernel import Axis

from .operations import edges
from .programs import batch, decay, decays, kernel_scan
from .running import agree, between_guard_pages, needs_kernels, vmapped

pytestmark = needs_kernels


def there_and_back(table, rows, indices):
    """It keeps rows in scratch space, indexes memory, and has results of every width."""

    def forth(state, row):
        x, i = row
        picked = table.at[i].get(mode="clip") + lax.dynamic_slice(table, (i, i), (1, 1))[0]
        state = state / 2 + x[:3] * picked
        return state, (state, state[0] > 0, state[1].astype("float32"), i.astype("int8"))

    def back(total, row):
        state, flag, single, small = row
        return total + jnp.where(flag, state[2], single), (jnp.r_[state, state, total], small + 1)

    last, kept = lax.scan(forth, table[0], (rows, indices))
    total, (wide, small) = lax.scan(back, last[0], kept, reverse=True)
    return [total, wide, small, *kept[1:3], rows, rows[:, :0]]


@pytest.mark.parametrize(
    ("lanes", "axes", "rows"),
    [
        (1, [], 33),
        (1, [], 0),
        (2, [Axis(1, (True, True, True))], 1),
        (4, [Axis(7, (True, True, True))], 5),
        (4, [Axis(5, (False, False, True))], 0),
        (8, [Axis(3, (True, False, False)), Axis(3, (False, True, True))], 3),
        (16, [Axis(17, (False, False, True))], 2),
    ],
)
def test_a_kernel_touches_only_its_buffers(lanes, axes, rows):
    rng = np.random.default_rng(0)
    batches = [tuple(axis.size for axis in axes if axis.batched[i]) for i in range(3)]
    table, xs = rng.normal(size=(*batches[0], 4, 3)), rng.normal(size=(*batches[1], rows, 3))
    arrays = table, xs, rng.choice(edges("int64"), (*batches[2], rows))
    actual = between_guard_pages(there_and_back, arrays, axes, lanes)
    agree(actual, jax.jit(vmapped(there_and_back, axes))(*arrays))


@pytest.mark.parametrize(
    "shape", [(1, 3, 2), (3, 1, 1), (13, 4, 2), (5, 0, 2), (5, 3, 0), (1, 0, 0)]
)
def test_odd_and_empty_shapes(shape):
    with kx.backend("native"):
        actual = decays(kernel_scan)(*batch(*shape))
    agree(actual, decays(lax.scan)(*batch(*shape)))


def test_an_empty_batch():
    with kx.backend("auto"):
        agree(decays(kernel_scan)(*batch(0, 3)), decays(lax.scan)(*batch(0, 3)))


def test_one_kernel_serves_any_number_of_rows_and_members():
    def kernels(members, rows):
        def loss(gain, rows):
            return decay(kernel_scan, gain, rows)[1].sum()

        with kx.backend("native"):
            text = jax.jit(jax.vmap(jax.grad(loss))).lower(*batch(members, rows)).as_text()
        return {name for name in ffi._targets if name in text}

    first = kernels(200, 2)
    assert first
    assert kernels(201, 33) == kernels(1000, 500) == first


def test_results_do_not_depend_on_the_number_of_threads(monkeypatch):
    gains, rows = batch(1001, 500)
    gains[::2], rows[::2] = 1e-160, 1e-160  # Every thread must flush subnormal products alike.
    results = []
    for threads in 1, 2, 5:
        monkeypatch.setenv("KALMAX_THREADS", str(threads))
        with kx.backend("native"):
            (loop,) = kx.explain(decays(kernel_scan), gains, rows)
            results.append(decays(kernel_scan)(gains, rows))
        assert loop.threads == threads
    agree(results[0], decays(lax.scan)(gains, rows))
    for other in results[1:]:
        agree(other, results[0], 0)
        assert not np.any(np.asarray(other[1])[::2])


@pytest.mark.parametrize("value", ["0", "-1", "two"])
def test_a_bad_number_of_threads_is_refused(monkeypatch, value):
    monkeypatch.setenv("KALMAX_THREADS", value)
    with kx.backend("native"), pytest.raises(ValueError, match="KALMAX_THREADS"):
        decays(kernel_scan)(*batch(3, 2))


def test_several_threads_compile_and_call_at_once(monkeypatch):
    monkeypatch.setenv("KALMAX_THREADS", "2")
    shared, (gains, rows) = decays(kernel_scan), batch(301, 300)

    def work(k):
        with kx.backend("native"):
            own = jax.jit(lambda x: kernel_scan(lambda c, x: (c + x**k, None), 0.0, x)[0])(gains)
            return own, [shared(gains / k, rows)[0] for _ in range(5)]

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(work, range(1, 9)))
    plain = decays(lax.scan)
    agree(results, [((gains**k).sum(), [plain(gains / k, rows)[0]] * 5) for k in range(1, 9)])


def test_a_direct_call_refuses_the_wrong_arrays():
    x = np.arange(3.0)
    with kx.backend("native"):
        doubled = compile_function(lambda x: [2 * x], x)
    for wrong in np.zeros(2), np.zeros(3, "float32"), np.zeros(6)[::2]:
        for inputs, outputs in ([wrong], [x]), ([x], [wrong]):
            with pytest.raises(ValueError, match="contiguous array"):
                doubled.bind(inputs, outputs)


def test_a_direct_call_keeps_its_code_and_arrays_alive():
    outputs, calls = np.zeros((20, 3)), []
    with kx.backend("native"):
        for k, out in enumerate(outputs):
            compiled = compile_function(lambda x, k=k: [x + k], out)
            calls.append(compiled.bind([np.arange(3.0)], [out]))
    del compiled
    gc.collect(1)
    for call in calls:
        call()
    agree(outputs, np.arange(20.0)[:, None] + np.arange(3), 0)


def in_a_new_process(*arguments, **environment):
    done = subprocess.run(
        [sys.executable, "-m", "tests.compiler.processes", *map(str, arguments)],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"KALMAX_BACKEND": "native"} | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_memory_is_bounded_over_500_programs():
    report = in_a_new_process("many")
    assert report["kernels"] == 500
    assert report["bytes for each"] < 200_000


@pytest.mark.thorough
def test_a_new_process_reads_the_persistent_cache(tmp_path):
    first, second = (in_a_new_process("cached", tmp_path) for _ in range(2))
    assert (first["hits"], second["hits"]) == (0, 1)
    assert first["result"] == second["result"] == [[0, 1, 3], [3, 7, 12]]


@pytest.mark.thorough
def test_kalmax_works_without_llvmlite():
    report = in_a_new_process("bare", KALMAX_BACKEND="")
    assert report["log-likelihood"] == pytest.approx(-3.3426, abs=1e-4)
    assert report["reasons"] == ["llvmlite 0.44 or later is not installed"]
    assert "llvmlite 0.44 or later is not installed" in report["native"]


@pytest.mark.thorough
def test_several_devices():
    report = in_a_new_process("devices", KALMAX_BACKEND="auto", KALMAX_THREADS="6")
    assert report.pop("one device") == 6
    assert "shards it over several devices" in report.pop("Auto")
    assert "shards it over several devices" in report.pop("Explicit")
    assert report == {"check_vma=True": 3, "check_vma=False": 3}
