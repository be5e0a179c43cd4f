"""Bad input is refused, and costs nobody a file."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx
from kalmax._export.files import write_files
from kalmax._export.text import suffixes

from .harness import build_and_run, macros

TEXTS = {"nav.h": "header\n", "nav.c": "source\n"}


def level(sensor=None, dynamics=None):
    dynamics = dynamics or kx.LinearDynamics(1, 1)
    return kx.Model(kx.Gaussian(0, 1), dynamics, sensor or kx.LinearSensor(1, 1))


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    "name", ["", "2d", "a-b", "../nav", "nav\n", "é", "_nav", "int", "math", "int32", "size", "a*/"]
)
def test_a_bad_name(name, tmp_path):
    with pytest.raises(ValueError, match=r"C identifier|clash"):
        kx.export_c(level(), tmp_path, name=name)
    assert not contents(tmp_path)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"name": None}, TypeError, "name must be a string"),
        ({"dtype": "float16"}, ValueError, "dtype must be"),
        ({"dtype": "real"}, ValueError, "dtype must be"),
        ({"t0": np.nan}, ValueError, "t0 must be one finite"),
        ({"self_test": [1, 2, 3]}, TypeError, "self_test must be"),
    ],
)
def test_a_bad_argument(options, error, message, tmp_path):
    with pytest.raises(error, match=message):
        kx.export_c(level(), tmp_path, **{"name": "nav", **options})


def test_double_needs_x64(tmp_path):
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"kalmax\.configure"):
        kx.export_c(level(), tmp_path, name="nav", dtype="float64")


def printing(x, step):
    jax.debug.print("{}", x)
    return x


UNEXPORTABLE = {
    "special": (
        lambda: level(kx.Sensor(lambda x, _: jax.scipy.special.i0e(x), 1)),
        "operation bessel_i.e. Write that part",
    ),
    "printing": (lambda: level(kx.Sensor(printing, 1)), "callback.*jax.debug.print"),
    "ode": (lambda: level(dynamics=kx.SDE(lambda x, _: -x, 1)), "discretize"),
    "per-row": (lambda: level(kx.LinearSensor(1, kx.PerRow(np.ones(1)))), "PerRow.*inputs"),
}


@pytest.mark.thorough_except("special", "per-row")
@pytest.mark.parametrize("case", UNEXPORTABLE)
def test_what_has_no_c_is_named_with_a_way_round(case, tmp_path):
    model, message = UNEXPORTABLE[case]
    with pytest.raises(ValueError, match=message):
        kx.export_c(model(), tmp_path, name="nav")
    assert not contents(tmp_path)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("rows", "error", "message"),
    [
        (True, kx.NumericalError, "could not be simulated.*self_test="),
        (([1, 2], [1, 0], np.ones(2)), kx.NumericalError, "fails at row 1: times go back"),
        (([1, 2], None, np.ones((2, 2))), ValueError, r"inputs must have shape \(\)"),
    ],
)
def test_rows_that_make_no_self_test(rows, error, message, tmp_path):
    model = level(kx.Sensor(lambda x, step: x + jnp.log(step.u), 1))
    with pytest.raises(error, match=message):
        kx.export_c(model, tmp_path, name="nav", inputs=0.0, self_test=rows)
    assert not contents(tmp_path)


def test_users_names_stay_inside_identifiers_and_comments(tool, tmp_path):
    compiler, hostile = tool("gcc"), "*/\n#error escaped ??/\r\0\\"
    sensors = dict.fromkeys(
        [hostile, "/* \u202eß"], kx.Sensor(lambda x, step: x + step.u[hostile], 1)
    )
    kx.export_c(level(sensors), tmp_path, name="nav", inputs={hostile: 0.0}, self_test=False)
    (tmp_path / "main.c").write_text("int main(void) { return 0; }\n")
    build_and_run(tmp_path, compiler, "nav.c", "main.c")
    assert {"Y_ERROR_ESCAPED": 0, "Y_U202E_U00DF": 1}.items() <= macros(tmp_path).items()


def test_names_that_c_would_confuse_are_refused():
    assert suffixes(["left wheel", "['imu'][0]", ""], "") == ["LEFT_WHEEL", "IMU_0", "UNNAMED"]
    with pytest.raises(ValueError, match="'a-b' and 'A b' would both be A_B"):
        suffixes(["a-b", "A b"], "sensors")


def test_its_own_files_are_replaced_whatever_their_line_endings(tmp_path):
    header, source = write_files(tmp_path / "new" / "folder", "nav", TEXTS)
    header.write_bytes(header.read_bytes().replace(b"\n", b"\r\n"))
    write_files(header.parent, "nav", dict.fromkeys(TEXTS, "later\n"))
    assert header.read_text().endswith("later\n") and source.read_text().endswith("later\n")
    assert contents(header.parent).keys() == TEXTS.keys()


OBSTACLES = {
    "foreign": (lambda path: path.write_bytes(b"\xff mine"), "did not write"),
    "empty": (lambda path: path.touch(), "did not write"),
    "folder": (lambda path: path.mkdir(), "did not write"),
    "link": (lambda path: path.symlink_to(path.with_name("elsewhere")), "did not write"),
    "other": (lambda path: write_files(path.parent, "other", {path.name: ""}), "named other"),
    "edited": (
        lambda path: path.write_text(path.with_suffix(".h").read_text() + "int mine;"),
        "has been edited",
    ),
}


@pytest.mark.parametrize("case", OBSTACLES)
def test_nothing_is_written_if_anything_is_in_the_way(case, tmp_path):
    if case == "link" and os.name == "nt":
        pytest.skip("links need a privilege on Windows")
    place, message = OBSTACLES[case]
    write_files(tmp_path, "nav", {"nav.h": "earlier\n"})
    place(tmp_path / "nav.c")
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match=message):
        write_files(tmp_path, "nav", TEXTS)
    assert contents(tmp_path) == before


def test_export_c_spares_a_users_test(tmp_path):
    (tmp_path / "nav_test.c").write_text("mine")
    with pytest.raises(FileExistsError, match=r"nav_test\.c"):
        kx.export_c(level(), tmp_path, name="nav")
    assert contents(tmp_path) == {"nav_test.c": b"mine"}
