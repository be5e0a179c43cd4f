"""A kernel that cannot be built, loaded or registered costs speed, and never the process."""

import functools
import platform
import sys

import jax
import numpy as np
import pytest

import kalmax as kx
from kalmax._compiler import Unsupported, cores, ffi, functions, host, rules
from kalmax._compiler.symbols import imported_symbols

from .processes import walk
from .running import needs_kernels
from .test_safety import in_a_new_process

pytestmark = needs_kernels


def refuse(error):
    def refusing(*_, **__):
        raise error

    return refusing


@pytest.fixture
def unloaded(monkeypatch):
    """As in a process that has made no kernel yet."""
    monkeypatch.setattr(ffi, "_targets", {})
    monkeypatch.setattr(ffi, "_handler", functools.cache(ffi._handler.__wrapped__))
    monkeypatch.setattr(functions, "_library", lambda text: host.Library(text))
    jax.clear_caches()
    yield
    jax.clear_caches()


def check_verbs(words):
    call = walk(), [1.0, 2.0]
    with kx.backend("auto"):
        (loop,) = kx.explain(kx.log_likelihood, *call)
        assert not loop.native and words in loop.reason
        assert kx.log_likelihood(*call) == pytest.approx(-3.3426, abs=1e-4)
    with kx.backend("native"), pytest.raises(RuntimeError, match=words):
        kx.log_likelihood(*call)


@pytest.mark.usefixtures("unloaded")
@pytest.mark.thorough_except("parse_assembly")
@pytest.mark.parametrize("step", ["reading", "parse_assembly", "create_mcjit_compiler", "symbol"])
def test_xla_takes_over_from_a_kernel_that_fails(monkeypatch, step):
    if step == "reading":
        monkeypatch.setitem(rules.RULES, "mul", (refuse(KeyError("mocked")), False))
    elif step == "symbol":
        monkeypatch.setattr(host, "imported_symbols", lambda code: [("mocked", "mocked")])
    else:
        monkeypatch.setattr(host.llvm(), step, refuse(RuntimeError("mocked")))
    check_verbs("mocked")
    with kx.backend("auto"):
        live = kx.Live(walk())
    live.step([1.0])
    assert live.mean[0] == pytest.approx(0.5)
    assert "XLA" in repr(live) and "mocked" in repr(live)


@pytest.mark.usefixtures("unloaded")
def test_xla_takes_over_when_it_refuses_the_handlers_version(monkeypatch):
    def from_the_future(text):
        return host.Library(text.replace("i64 24, i32 0)", "i64 24, i32 99)"))

    monkeypatch.setattr(ffi, "Library", from_the_future)
    monkeypatch.setattr(ffi, "processor", lambda: "a name that XLA has not seen")
    check_verbs("registering its kernel with XLA failed")


@pytest.mark.usefixtures("unloaded")
def test_a_batch_of_gradients_falls_back_too(monkeypatch):
    def loss(q):
        model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, q), kx.LinearSensor(1, 1))
        return kx.log_likelihood(model, [1.0, 2.0])

    monkeypatch.setattr(jax.ffi, "register_ffi_target", refuse(ValueError("mocked")))
    q = np.array([1.0, 2.0])
    S = 1.5 + q  # The second innovation is 1.5, with this variance.
    with kx.backend("auto"):
        np.testing.assert_allclose(jax.vmap(jax.grad(loss))(q), (1.5**2 / S - 1) / (2 * S))


FLOOR = """declare double @llvm.floor.f64(double)
declare double @absent(double)
define double @f(double %x) {
  %y = call double @llvm.floor.f64(double %x)
  %z = call double @absent(double %y)
  ret double %z
}"""


@pytest.mark.parametrize(
    ("triple", "prefix"), [("x86_64-unknown-linux-gnu", ""), ("x86_64-apple-darwin", "_")]
)
def test_the_calls_that_llvm_adds_are_found(triple, prefix):
    code = host.object_code(FLOOR, host.Processor(triple, "x86-64", "+sse2"))
    assert sorted(imported_symbols(code)) == [(prefix + x, x) for x in ("absent", "floor")]


def test_a_missing_function_is_refused_before_the_loader_sees_it():
    with pytest.raises(Unsupported, match="no function absent"):
        host.Library(FLOOR)


@pytest.mark.skipif(sys.platform != "linux", reason="it pretends on Linux")
@pytest.mark.thorough_except("arm64-apple-darwin")
@pytest.mark.parametrize("triple", ["arm64-apple-darwin", "aarch64-unknown-linux-gnu"])
def test_code_for_arm_loads_far_from_the_c_library(triple):
    assert in_a_new_process("far", triple) == {"loaded": ["handle", "kernel"]}


@pytest.mark.slow
@pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64"), reason="it runs x86-64 code on Linux"
)
def test_mach_o_code_runs():
    assert in_a_new_process("mach_o") == pytest.approx([-3.3426] * 2, abs=1e-4)


@pytest.mark.slow
def test_a_serialised_executable_runs_once_its_function_has_been_lowered(tmp_path):
    path = tmp_path / "executable"
    in_a_new_process("serialise", path)
    report = in_a_new_process("deserialise", path)
    assert "No FFI handler" in report["at first"]
    assert report["result"] == pytest.approx(-3.3426, abs=1e-4)


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": "100000\n"}


@pytest.mark.skipif(sys.platform != "linux", reason="control groups are Linux's")
@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("", {}, 64),
        ("0::/", {"cpu.max": "max 100000\n"}, 64),
        ("0::/", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/a/b", {"a/b/cpu.max": "800000 100000", "a/cpu.max": "400000 100000"}, 4),
        ("1:cpu:/", version_1("cpu", "-1\n"), 64),
        ("1:cpu:/", version_1("cpu", "50000\n"), 1),
        ("3:cpu,cpuacct:/docker/unseen", version_1("cpu,cpuacct", "200000\n"), 2),
        ("3:cpuacct,cpu:/job\n2:cpuset:/", version_1("cpuacct,cpu/job", "500000\n"), 5),
        ("nonsense", {"cpu.max": "1 0"}, 64),
    ],
)
def test_a_containers_quota_is_heeded(monkeypatch, tmp_path, groups, files, expected):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cores, "_ROOT", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64))
    monkeypatch.delenv("KALMAX_THREADS", raising=False)
    assert cores.cores() == expected
