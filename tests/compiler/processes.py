"""What needs a process of its own: `python -m tests.compiler.processes NAME [ARGUMENT]`."""

import gc
import json
import mmap
import pickle
import sys
from pathlib import Path

if __name__ == "__main__" and sys.argv[1] == "bare":
    sys.modules["llvmlite"] = None

import jax
import numpy as np
from jax import lax
from jax.experimental import serialize_executable
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import kalmax as kx
from kalmax._compiler import ffi, host, plan

from .programs import batch, decay, decays, kernel_scan
from .running import agree, code_for


def many():
    def resident():
        jax.clear_caches()
        gc.collect()
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE

    def run(numbers):
        for k in numbers:
            total = jax.jit(lambda x, k=k: kernel_scan(lambda c, x: (c + k * x, None), 0.0, x)[0])
            assert total(np.ones(3)) == 3 * k
        return resident()

    before, after = run(range(100)), run(range(100, 500))
    return {"kernels": len(ffi._targets), "bytes for each": (after - before) / 400}


def cached(folder):
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    events = []
    jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
    totals = jax.vmap(lambda x: kernel_scan(lambda c, x: (c + x, c + x), 0.0, x)[1])
    result = jax.jit(totals)(np.arange(6.0).reshape(2, 3)).tolist()
    return {"hits": sum(event.endswith("cache_hits") for event in events), "result": result}


def walk():
    return kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1))


def bare():
    call = walk(), [1.0, 2.0]
    report = {"log-likelihood": float(kx.log_likelihood(*call))}
    report["reasons"] = [loop.reason for loop in kx.explain(kx.log_likelihood, *call)]
    try:
        with kx.backend("native"):
            kx.log_likelihood(*call)
    except RuntimeError as error:
        report["native"] = str(error)
    return report


def pretend(processor):
    host.processor = plan.processor = ffi.processor = lambda: processor


def far(triple):
    """Load code for another system, with the C library terabytes away. None of it is run."""
    pretend(host.Processor(triple, "generic", "+neon"))
    host._address_in_c = lambda name: 2**24
    code, _ = code_for(lambda x: [lax.sin(x) * lax.cos(x) + lax.tan(x)], [np.zeros(3)])
    libraries = {"handle": ffi._handler(), "kernel": host.Library(code.text)}
    return {"loaded": [name for name, library in libraries.items() if library.address(name)]}


def mach_o():
    """On x86-64, macOS calls functions as Linux does."""
    pretend(host.processor()._replace(triple="x86_64-apple-darwin"))
    return jax.vmap(lambda ys: kx.log_likelihood(walk(), ys))(np.array([[1.0, 2.0]] * 2)).tolist()


def lowered():
    return jax.jit(lambda ys: kx.log_likelihood(walk(), ys, throw=False)).lower(np.zeros(2))


def serialise(path):
    Path(path).write_bytes(pickle.dumps(serialize_executable.serialize(lowered().compile())))


def deserialise(path):
    def run():
        parts = pickle.loads(Path(path).read_bytes())
        return float(serialize_executable.deserialize_and_load(*parts)(np.array([1.0, 2.0])))

    try:
        first = run()
    except RuntimeError as error:
        first = str(error)
    lowered()
    return {"at first": first, "result": run()}


def devices():
    arrays, spec = batch(1002, 1000), PartitionSpec("members")
    report = {"one device": kx.explain(decays(kernel_scan), *arrays)[0].threads}

    def with_slopes(function):
        return jax.jit(jax.value_and_grad(lambda *x: function(*x)[1].mean()))

    wanted = decays(lax.scan)(*arrays), with_slopes(decays(lax.scan))(*arrays)
    mesh = jax.make_mesh((2,), ("members",), (AxisType.Auto,))
    spread, f = jax.device_put(arrays, NamedSharding(mesh, spec)), decays(kernel_scan)
    agree((f(*spread), with_slopes(f)(*spread)), wanted)
    report["Auto"] = kx.explain(f, *spread)[0].reason

    mesh = jax.make_mesh((2,), ("members",), (AxisType.Explicit,))
    spread = jax.device_put(arrays, NamedSharding(mesh, spec))
    f, ys = jax.jit(jax.vmap(lambda y: kx.log_likelihood(walk(), y))), np.c_[[1.0] * 4, [2.0] * 4]
    with jax.set_mesh(mesh):
        ys = jax.device_put(ys, NamedSharding(mesh, spec))
        np.testing.assert_allclose(f(ys), -3.3426, atol=1e-4)
        report["Explicit"] = kx.explain(f, ys)[0].reason

    for check in True, False:
        each = jax.vmap(lambda *x: decay(kernel_scan, *x))
        f = jax.jit(jax.shard_map(each, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=check))
        with kx.backend("native"), jax.set_mesh(mesh):
            results = f(*spread), with_slopes(f)(*spread)
            report[f"check_vma={check}"] = kx.explain(f, *spread)[0].threads
        agree(results, wanted)
    return report


if __name__ == "__main__":
    name, *arguments = sys.argv[1:]
    kx.configure(cpu_devices=2 if name == "devices" else 1)
    jax.config.update("jax_disable_most_optimizations", True)
    print(json.dumps(globals()[name](*arguments)))
