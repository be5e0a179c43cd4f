import os
import stat
import tracemalloc
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import kalmax as kx

from ..assertions import close
from ..oracle import scalar_model

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


def drift(x, step):
    return x


def everything(x):
    """A tree with each kind of saved field."""
    learn, I = kx.learn, np.eye(2)
    sensors = {
        "a": kx.LinearSensor(
            learn.free(x * I),
            learn.covariance(x * I),
            offset=kx.PerRow([[x, x]]),
            gate=kx.SigmaGate(x),
        ),
        "b": kx.Sensor(drift, learn.scale(x * I), noise_gain=learn.diagonal(x * I)),
    }
    dynamics = kx.LinearDynamics(x * I, learn.positive(x), control=x * I)
    return {
        "model": kx.Model(kx.Gaussian([x, x], x), dynamics, sensors, cross_cov={"a": 0.1 * x * I}),
        "factor": kx.Gaussian.from_factor(np.float32([x]), np.float32(x)),
        "information": kx.Information([x], x),
        "mixture": kx.Mixture([1, x], [0, x], [x, x]),
        "pieces": kx.Mixture.split(kx.Gaussian(x, x), 1),
        "particles": kx.Particles([0, x], [1, x]),
        "rest": (x, jax.random.key(int(x))),
    }


def test_a_round_trip(tmp_path):
    kx.save(tmp_path / "saved", everything(2.0))
    assert eqx.tree_equal(
        kx.load(tmp_path / "saved", everything(1.0)), everything(2.0), typematch=True
    )
    assert os.listdir(tmp_path) == ["saved"]
    with np.load(tmp_path / "saved", allow_pickle=False) as arrays:
        close(arrays["model.prior.cov"], 2 * np.eye(2), atol=1e-12)


def test_format_1_still_opens():
    loaded = kx.load(Path(__file__).parents[1] / "format-1.npz", everything(1.0))
    jax.tree.map(close, *({**tree, "rest": tree["rest"][0]} for tree in (loaded, everything(2.0))))


def test_log_weights_are_not_taken_for_weights(tmp_path):
    weights = kx.Mixture([1, 2], [0, 1], np.ones((2, 1, 1)))
    kx.save(tmp_path / "saved", weights.marginal(0))
    with pytest.raises(ValueError, match="log_weights"):
        kx.load(tmp_path / "saved", weights)


def test_a_network_and_a_final_belief(tmp_path):
    def tree(seed):
        return eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(seed)), kx.filter(
            scalar_model(), [seed], kx.KF(form="ud")
        ).final

    kx.save(tmp_path / "x.npz", tree(1))
    assert eqx.tree_equal(kx.load(tmp_path / "x.npz", tree(2)), tree(1))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(*arguments, **options):
        raise OSError("disk full")

    kx.save(tmp_path / "x.npz", scalar_model(Q=2))
    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(OSError, match="disk full"):
        kx.save(tmp_path / "x.npz", scalar_model(Q=3))
    assert os.listdir(tmp_path) == ["x.npz"]
    assert kx.load(tmp_path / "x.npz", scalar_model()).dynamics.noise == 2


def test_damage_is_never_read_as_numbers(tmp_path):
    path, belief = tmp_path / "x.npz", kx.Gaussian([1, 2], 3)
    kx.save(path, belief)
    whole = path.read_bytes()
    for place in range(0, len(whole), 7):
        for damaged in (
            whole[:place],
            whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :],
        ):
            path.write_bytes(damaged)
            try:
                assert eqx.tree_equal(kx.load(path, belief), belief)
            except ValueError as error:
                assert str(path) in str(error)


def test_newer_foreign_and_mismatched_files(tmp_path):
    path, belief = tmp_path / "x.npz", kx.Gaussian([1, 2], 3)
    for arrays, message in [
        ({"kalmax_format": 2}, "newer"),
        ({"mean": 1}, "not a kalmax file"),
        ({"kalmax_format": 1, "mean": np.array([None])}, "damaged"),
    ]:
        np.savez(path, **arrays)
        with pytest.raises(ValueError, match=message):
            kx.load(path, belief)
    kx.save(path, belief)
    for like, message in [
        (kx.Gaussian([1, 2, 3], 1), r"mean is float64 of shape \(2,\)"),
        (kx.Gaussian.from_factor([1, 2], np.eye(2)), r"Only in like: \['factor'\]"),
        (kx.Gaussian([1, 2], kx.learn.covariance(np.eye(2))), "same markers"),
    ]:
        with pytest.raises(ValueError, match=message):
            kx.load(path, like)
    with jax.enable_x64(False), pytest.raises(ValueError, match="would round"):
        kx.load(path, kx.Gaussian([1, 2], 3))


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_keeps_its_mode_and_a_link_its_target(tmp_path, mode):
    path, link = tmp_path / "x.npz", tmp_path / "link"
    kx.save(path, 1.0)
    path.chmod(mode)
    link.symlink_to(path)
    kx.save(link, 2.0)
    assert stat.S_IMODE(path.stat().st_mode) == mode
    assert link.is_symlink() and kx.load(path, 0.0) == 2


@posix
def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="not a regular file"):
        kx.save(tmp_path / "pipe", 1.0)
    assert (tmp_path / "pipe").is_fifo() and os.listdir(tmp_path) == ["pipe"]


def test_integers_are_not_cut_to_32_bits(tmp_path):
    kx.save(tmp_path / "large", np.array(2**40 + 5))
    kx.save(tmp_path / "small", np.array(5))
    with jax.enable_x64(False):
        assert kx.load(tmp_path / "small", jax.numpy.array(0)) == 5
        assert kx.load(tmp_path / "large", np.array(0)) == 2**40 + 5
        with pytest.raises(ValueError, match="would round to int32"):
            kx.load(tmp_path / "large", jax.numpy.array(0))


def test_either_byte_order(tmp_path):
    big = np.array([1.5, 2], ">f8")
    np.savez(tmp_path / "x.npz", kalmax_format=1, value=big)
    close(kx.load(tmp_path / "x.npz", jax.numpy.zeros(2)), [1.5, 2])
    kx.save(tmp_path / "x.npz", np.array([3, 4], ">f8"))
    close(kx.load(tmp_path / "x.npz", big), [3, 4])


@pytest.mark.parametrize("name", ["value", "other", "kalmax_format", "padded"])
def test_a_file_is_refused_before_it_is_inflated(tmp_path, name):
    path, size = tmp_path / "x.npz", 20_000_000
    if name == "padded":
        np.savez(path, kalmax_format=1)
        with (
            zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive,
            archive.open("value.npy", "w") as entry,
        ):
            np.lib.format.write_array(entry, np.array(1.0))
            entry.write(bytes(size))
    else:
        np.savez_compressed(path, **{"kalmax_format": 1, "value": 1.0, name: np.zeros(size // 8)})
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"does not match|not a kalmax file"):
            kx.load(path, 0.0)
        assert tracemalloc.get_traced_memory()[1] < size / 10
    finally:
        tracemalloc.stop()
