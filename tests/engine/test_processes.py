"""What needs a process of its own: global settings, several devices, and several hosts."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from ..assertions import close
from ..sharded import answers

ROOT = Path(__file__).parents[2]


def python(*arguments, cwd=ROOT, **variables):
    environment = {**os.environ, "XLA_FLAGS": "", "PYTHONPATH": str(ROOT), **variables}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *arguments], cwd=cwd, env=environment, **pipes)


def output(process):
    try:
        out, err = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out


def test_importing_changes_nothing_and_configure_keeps_the_users_flags():
    own = "xla_cpu_disable_slp_vectorizer=1"
    script = """
import os, sys, warnings, jax
flags = os.environ["XLA_FLAGS"]
import kalmax as kx
assert os.environ["XLA_FLAGS"] == flags and not jax.config.jax_enable_x64
assert not {"pandas", "matplotlib"} & set(sys.modules)
with warnings.catch_warnings():
    warnings.simplefilter("error")
    kx.configure(cpu_devices=3)
    assert jax.device_count() == 3 and jax.numpy.ones(1).dtype == "float64"
    kx.configure()
with warnings.catch_warnings(record=True) as caught:
    kx.configure(cpu_devices=2)
print(os.environ["XLA_FLAGS"], caught[0].message)
"""
    out = output(
        python(
            "-c",
            script,
            XLA_FLAGS=f"--xla_cpu_enable_fast_math=false --xla_backend_extra_options={own}",
        )
    )
    for part in (
        "fast_math=false",
        f"threshold=1000000000,{own}",
        "too late to set cpu_devices=2",
    ):
        assert part in out


@pytest.mark.parametrize("in_file", [False, True])
@pytest.mark.thorough
def test_flags_in_quotes_or_in_a_file_are_kept(tmp_path, in_file):
    own = "xla_cpu_disable_slp_vectorizer=1"
    flags = f"--xla_dump_to='a b'\n--xla_backend_extra_options=\"{own}\""
    (tmp_path / "flags").write_text(flags)
    script = """
import os, jax, kalmax
kalmax.configure()
print(jax.numpy.ones(2).sum(), os.environ["XLA_FLAGS"])
"""
    out = output(python("-c", script, cwd=tmp_path, XLA_FLAGS="flags" if in_file else flags))
    assert out.startswith("2.0") and f'threshold=1000000000,{own}"' in out
    assert list((tmp_path / "a b").iterdir())


@pytest.fixture(scope="module")
def on_one_device():
    return answers(None)


@pytest.mark.thorough
def test_two_devices_equal_one(on_one_device):
    close(json.loads(output(python("-m", "tests.sharded"))), on_one_device, 1e-7)


@pytest.mark.thorough
@pytest.mark.skipif(os.name != "posix", reason="JAX has no CPU collectives on Windows")
def test_two_processes_on_loopback_equal_one(on_one_device):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [python("-m", "tests.sharded", address, str(i)) for i in range(2)]
    try:
        for process in processes:
            close(json.loads(output(process).splitlines()[-1]), on_one_device, 1e-7)
    finally:
        for process in processes:
            process.kill()


@pytest.mark.thorough
def test_the_demo(tmp_path):
    out = output(python("-m", "kalmax.demo", cwd=tmp_path))
    assert "Fit converged" in out
    assert "Verdict: consistent" in out
    assert (tmp_path / "kalmax-demo.png").read_bytes().startswith(b"\x89PNG")
