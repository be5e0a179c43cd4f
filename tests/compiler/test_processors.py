"""The same program as code for other processors, and for other numbers of lanes."""

import functools
import platform
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from kalmax._compiler import host
from kalmax._compiler.host import Processor, object_code
from kalmax._compiler.llvm_kernel import Axis

from .operations import edges
from .programs import arguments, program
from .running import (
    agree,
    between_guard_pages,
    blocks_of,
    code_for,
    needs_kernels,
    pretend,
    vmapped,
)
from .test_operations import check_elements

pytestmark = needs_kernels
on_x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="this is not an x86-64 host")

MEMBERS = 21
AXES = [Axis(MEMBERS, (False, *[True] * 6))]
ARM = Processor("aarch64-unknown-linux-gnu", "generic", "+neon")


def sampler(weights, start, rows, counts, x, i, words):
    """Loops whose lanes diverge, and each kind of instruction on edge values."""
    last, outputs = program(3, lax.scan, 1, False)(weights, start, rows, counts)
    turns = lax.while_loop(lambda n: n < counts[0], lambda n: n + 1, 0)
    key, half = jax.random.wrap_key_data(words), lax.full_like(x, 0.7)
    names = "sin cos exp log log1p tanh tan sqrt floor ceil round erf_inv"
    return {
        **{name: getattr(lax, name)(x) for name in names.split()},
        **{name: getattr(lax, name)(x, half) for name in ("atan2", "rem", "max", "pow")},
        **{
            f"to {name}": x.astype(name)
            for name in ("int8", "uint32", "int64", "uint64", "float32")
        },
        "even": jnp.round(x),
        "from unsigned": i.astype("uint64").astype(x.dtype),
        "quotient": lax.div(i, counts[0].astype(i.dtype) - 1) * i,
        "shift": i >> counts[1],
        "flag": (x > 0) ^ (i < 0),
        "turns": turns,
        "bits": jax.random.bits(key),
        "last": last,
        "outputs": outputs,
    }


def flat(*arrays):
    return jax.tree.leaves(sampler(*arrays))


@functools.cache
def case(dtype):
    rng = np.random.default_rng(0)
    x = np.r_[edges(dtype), 12345.678].astype(dtype)
    words = rng.integers(2**32, size=(MEMBERS, 2), dtype="uint32")
    arrays = (
        *arguments(0, [(), *[(MEMBERS,)] * 3], dtype=dtype),
        x,
        np.resize(edges("int64"), MEMBERS),
        words,
    )
    return arrays, jax.device_get(jax.jit(vmapped(sampler, AXES))(*arrays))


def check(results, dtype):
    arrays, wanted = case(dtype)
    actual, wanted = dict(zip(sorted(wanted), results, strict=True)), dict(wanted)
    for name in "last", "outputs":
        agree(actual[name], wanted.pop(name), 100)
    check_elements(actual, wanted, arrays[4:6])


@pytest.mark.thorough_except("8-float64")
@pytest.mark.parametrize(
    ("lanes", "dtype"), [(1, "float64"), (8, "float64"), (16, "float32"), (32, "float64")]
)
def test_any_number_of_lanes(lanes, dtype):
    check(between_guard_pages(flat, case(dtype)[0], AXES, lanes), dtype)


@on_x86
@pytest.mark.thorough
@pytest.mark.parametrize(("lanes", "dtype"), [(1, "float64"), (2, "float64"), (4, "float32")])
def test_sse2_without_a_fused_multiply_add(monkeypatch, lanes, dtype):
    pretend(monkeypatch, Processor(host.processor().triple, "x86-64", "+sse2"))
    assert "@llvm.fma" not in code_for(flat, case(dtype)[0], AXES, lanes)[0].text
    check(between_guard_pages(flat, case(dtype)[0], AXES, lanes), dtype)


@on_x86
@pytest.mark.thorough
@pytest.mark.parametrize(("lanes", "dtype"), [(4, "float64"), (8, "float32")])
def test_avx2(monkeypatch, lanes, dtype):
    if not (host.processor().has("avx2") and host.processor().has_fma):
        pytest.skip("this host has no AVX2")
    pretend(monkeypatch, Processor(host.processor().triple, "x86-64", "+avx2,+fma"))
    check(between_guard_pages(flat, case(dtype)[0], AXES, lanes), dtype)


@pytest.mark.thorough
@pytest.mark.parametrize(("lanes", "dtype"), [(8, "float64"), (16, "float32")])
def test_avx512_code_compiles(monkeypatch, lanes, dtype):
    target = Processor("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx512f,+avx2,+fma")
    pretend(monkeypatch, target)
    code, _ = code_for(flat, case(dtype)[0], AXES, lanes)
    assert object_code(code.text, target).startswith(b"\x7fELF")


# It reads the buffers, one after another, runs every block, and writes them back.
MAIN = """
#include <stdio.h>
#include <stdlib.h>
void kernel(void **buffers, long *sizes, void *scratch, long block);
int main(void) {
  long lengths[] = {%s}, sizes[] = {%s};
  enum { count = sizeof lengths / sizeof *lengths };
  void *buffers[count], *scratch = malloc(%d);
  for (int i = 0; i < count; i++) fread(buffers[i] = malloc(lengths[i]), 1, lengths[i], stdin);
  for (long block = 0; block < %d; block++) kernel(buffers, sizes, scratch, block);
  for (int i = 0; i < count; i++) fwrite(buffers[i], 1, lengths[i], stdout);
}
"""


@pytest.mark.thorough
@pytest.mark.parametrize(("lanes", "dtype"), [(1, "float64"), (2, "float64"), (4, "float32")])
def test_aarch64_under_qemu(monkeypatch, tmp_path, lanes, dtype):
    for tool in "aarch64-linux-gnu-gcc", "qemu-aarch64":
        if not shutil.which(tool):
            pytest.skip(f"{tool} is not installed; .ci/install-compilers would install it")
    pretend(monkeypatch, ARM)
    arrays = case(dtype)[0]
    code, results = code_for(flat, arrays, AXES, lanes)
    lengths = [x.nbytes for x in (*arrays, *results)]
    lists = (", ".join(map(str, x)) for x in (lengths, code.sizes))
    (tmp_path / "main.c").write_text(MAIN % (*lists, code.scratch, blocks_of(AXES, lanes)))
    (tmp_path / "kernel.o").write_bytes(object_code(code.text, ARM))
    run = functools.partial(subprocess.run, cwd=tmp_path, check=True, stdout=subprocess.PIPE)
    run(["aarch64-linux-gnu-gcc", "-static", "main.c", "kernel.o", "-lm"])
    data = run(["qemu-aarch64", "a.out"], input=b"".join(x.tobytes() for x in (*arrays, *results)))
    parts = np.split(np.frombuffer(data.stdout, np.uint8), np.cumsum(lengths))[len(arrays) : -1]
    check([x.view(y.dtype).reshape(y.shape) for x, y in zip(parts, results, strict=True)], dtype)
