"""Ways to run a function as a kernel. None of them can fall back to XLA."""

import ctypes
import math
import mmap

import jax
import numpy as np
import pytest

import kalmax as kx
from kalmax._compiler import Unsupported, compile_function, ffi, host, plan, scan
from kalmax._compiler.functions import traced
from kalmax._compiler.llvm_kernel import kernel_code


def _no_kernels():
    try:
        host.llvm()
    except Unsupported as reason:
        return str(reason)
    return ""


needs_kernels = pytest.mark.skipif(bool(_no_kernels()), reason=_no_kernels())


def over_rows(function, *rows):
    return scan(lambda _, row: (None, function(*row)), None, rows, name="rows")[1]


def by_rows(function, *rows):
    """`function` of each row, in scalar code."""
    with kx.backend("native"):
        return jax.device_get(jax.jit(lambda *rows: over_rows(function, *rows))(*rows))


def by_lanes(function, *rows):
    """`function` of each row, with the rows across vector lanes."""

    def member(*row):
        return scan(lambda *_: (None, function(*row)), None, None, 1, name="member")[1]

    with kx.backend("native"):
        results = jax.device_get(jax.jit(jax.vmap(member))(*rows))
    return jax.tree.map(lambda x: x[:, 0], results)


def by_xla(function, *rows):
    return jax.device_get(jax.jit(lambda *rows: jax.lax.map(lambda x: function(*x), rows))(*rows))


def directly(function, *arrays):
    """Through `compile_function`, to which whatever `function` closes over is constant."""
    structures = []

    def flat(*arrays):
        leaves, structure = jax.tree.flatten(function(*arrays))
        structures.append(structure)
        return leaves

    with kx.backend("native"):
        compiled = compile_function(flat, *arrays)
    outputs = [np.empty(x.shape, x.dtype) for x in compiled.outputs]
    compiled.bind([np.array(x, order="C") for x in arrays], outputs)()
    return jax.tree.unflatten(structures[0], outputs)


def folded(function):
    """The results of a function of no arguments. Only those that do not fold are compiled."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    outputs = plan.scheduled(closed).function.outputs
    left = [
        i
        for i, x in enumerate(outputs)
        if x.loop is not None or any(n.op != "constant" for n in x.nodes)
    ]
    computed = (
        directly(lambda: [x for i, x in enumerate(jax.tree.leaves(function())) if i in left])
        if left
        else []
    )
    results = [
        computed.pop(0)
        if i in left
        else np.array([n.value for n in x.nodes], kind.dtype).reshape(kind.shape)
        for i, (x, kind) in enumerate(zip(outputs, closed.out_avals, strict=True))
    ]
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def pretend(monkeypatch, processor):
    """Make kernels for this processor from now on."""
    for module in host, plan, ffi:
        monkeypatch.setattr(module, "processor", lambda: processor)


def code_for(function, arrays, axes=(), lanes=1):
    """The kernel for a batch of these arrays, and an array for each of its results."""
    members = [
        jax.ShapeDtypeStruct(x.shape[sum(axis.batched[i] for axis in axes) :], x.dtype)
        for i, x in enumerate(arrays)
    ]
    jaxpr, batch = traced(function, *members), tuple(axis.size for axis in axes)
    results = [np.zeros(batch + x.shape, x.dtype) for x in jaxpr.out_avals]
    return kernel_code(plan.scheduled(jaxpr), axes, lanes), results


def blocks_of(axes, lanes):
    return math.ceil(math.prod(axis.size for axis in axes) / lanes)


def _guarded(x, at_end, writable):
    """A copy that touches a page which cannot be read, at its end or at its start."""
    page = mmap.PAGESIZE
    room = math.ceil(x.nbytes / page) * page
    memory = np.frombuffer(mmap.mmap(-1, room + 2 * page), np.uint8)
    start = page + (room - x.nbytes) * at_end
    memory[start : start + x.nbytes] = np.frombuffer(x.tobytes(), np.uint8)
    protect = ctypes.CDLL(None).mprotect
    protect.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    assert protect(memory.ctypes.data, room + 2 * page, 0) == 0
    assert (
        protect(memory.ctypes.data + page, room, mmap.PROT_READ | mmap.PROT_WRITE * writable) == 0
    )
    return memory.ctypes.data + start, memory[start : start + x.nbytes]


def between_guard_pages(function, arrays, axes=(), lanes=1):
    """A kernel's results. Any access beside a buffer, or a write to an argument, is a crash."""
    code, results = code_for(function, arrays, axes, lanes)
    library = host.Library(code.text)
    kernel = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4)(library.address("kernel"))
    runs = []
    for at_end in False, True:
        # The two runs start from different bytes, so they agree only on what the kernel has written.
        fills = [
            np.full(n, 85 * at_end, np.uint8) for n in (code.scratch, *(x.nbytes for x in results))
        ]
        scratch, *outputs = (_guarded(x, at_end, True) for x in fills)
        inputs = [_guarded(np.asarray(x), at_end, False) for x in arrays]
        buffers = _guarded(np.array([x for x, _ in inputs + outputs], np.int64), at_end, False)
        sizes = _guarded(np.array(code.sizes, np.int64), at_end, False)
        for block in range(blocks_of(axes, lanes)):
            kernel(buffers[0], sizes[0], scratch[0], block)
        runs.append([x.tobytes() for _, x in outputs])
    assert runs[0] == runs[1]
    return [
        np.frombuffer(b, x.dtype).reshape(x.shape) for b, x in zip(runs[0], results, strict=True)
    ]


def vmapped(function, axes):
    for axis in reversed(axes):
        function = jax.vmap(function, [0 if b else None for b in axis.batched], axis_size=axis.size)
    return function


def agree(actual, expected, ulps=1000):
    """Integers are equal, and floats differ by round-off in the largest finite element."""
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    pairs = list(zip(jax.tree.leaves_with_path(actual), jax.tree.leaves(expected), strict=True))
    assert pairs, "there is nothing to compare"
    for (path, a), b in pairs:
        a, b, name = np.asarray(a), np.asarray(b), jax.tree_util.keystr(path)
        assert (a.shape, a.dtype) == (b.shape, b.dtype), name
        if b.dtype.kind == "f":
            atol = ulps * np.finfo(b.dtype).eps * np.max(abs(b), where=np.isfinite(b), initial=0)
            np.testing.assert_allclose(a, b, rtol=0, atol=atol, err_msg=name)
        else:
            np.testing.assert_array_equal(a, b, err_msg=name)
