"""The public quaternion algebra, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import kalmax as kx
from kalmax import rotations
from kalmax._spaces import quaternions

from .assertions import close

RNG = np.random.default_rng(0)
AXES = np.vstack([np.eye(3), -np.eye(3), Rotation.random(18, rng=RNG).apply([1, 0, 0])])
ANGLES = np.resize([0, 1e-12, 1e-4, 2.1e-3, 1, 3, np.pi - 1e-9], len(AXES))
TURNS = Rotation.from_rotvec(AXES * ANGLES[:, None])
Q = TURNS.as_quat(scalar_first=True)


def same_rotations(q, expected, atol=1e-15):
    close((Rotation.from_quat(q, scalar_first=True) * expected.inv()).magnitude(), 0, atol=atol)


def test_conversions_from_no_turn_to_half_a_turn():
    close(rotations.from_rotvec(TURNS.as_rotvec()), Q, atol=1e-15)
    close(rotations.from_matrix(TURNS.as_matrix()), Q, atol=1e-15)
    for scale in 1, -3, 1e-4:
        close(rotations.to_rotvec(scale * Q), TURNS.as_rotvec(), 1e-14)
        close(rotations.to_matrix(scale * Q), TURNS.as_matrix(), atol=1e-15)


def test_products_broadcast():
    other, v = TURNS[11], RNG.normal(size=3)
    same_rotations(rotations.multiply(Q, Q[11]), TURNS * other)
    close(rotations.multiply(2 * Q, rotations.inverse(2 * Q)) - np.eye(4)[0], 0, atol=1e-15)
    close(rotations.rotate(2 * Q, v), TURNS.apply(v), atol=1e-15)


def test_a_product_is_what_the_space_adds():
    delta = np.array([0.3, -0.2, 0.5])
    close(
        rotations.multiply(Q[11], rotations.from_rotvec(delta)), kx.Quaternion().add(Q[11], delta)
    )


def test_euler_angles_even_at_the_poles():
    angles = RNG.uniform(-1, 1, (len(Q), 3)) * [180, 89, 180]
    expected = Rotation.from_euler("xyz", angles, degrees=True)
    same_rotations(q := rotations.from_euler(angles, degrees=True), expected)
    close(rotations.to_euler(-q, degrees=True), angles, atol=1e-11)
    angles[:, 1] = np.resize([90, -90, 90 - 1e-7, 1e-12 - 90], len(Q))
    expected = Rotation.from_euler("xyz", angles, degrees=True)
    found = np.array(rotations.to_euler(expected.as_quat(scalar_first=True)))
    same_rotations(rotations.from_euler(found), expected, atol=4e-15)
    close(found[np.abs(angles[:, 1]) == 90, 0], 0, atol=1e-15)


@pytest.mark.parametrize("kind", ["rotvec", "matrix", "euler"])
def test_derivatives_at_no_rotation(kind):
    def round_trip(v):
        form = getattr(rotations, f"to_{kind}")(rotations.from_rotvec(v))
        return rotations.to_rotvec(getattr(rotations, f"from_{kind}")(form))

    close(jax.jit(jax.jacrev(round_trip))(jnp.zeros(3)), np.eye(3), atol=1e-15)
    close(jax.jit(jax.hessian(round_trip))(jnp.zeros(3)), 0, atol=1e-15)


def test_float32_stays_float32_and_accurate():
    q = rotations.from_matrix(TURNS.as_matrix().astype(np.float32))
    assert q.dtype == rotations.rotate(q, [1.0, 0, 0]).dtype == np.float32
    same_rotations(q, TURNS, atol=3e-7)


def test_what_is_not_a_rotation_is_refused():
    for matrix in np.diag([1, 1, -1]), 1.1 * np.eye(3):
        with pytest.raises(ValueError, match="must be a rotation"):
            rotations.from_matrix(matrix)
        assert np.isnan(jax.jit(rotations.from_matrix)(matrix)).all()
    with pytest.raises(ValueError, match="zero quaternion"):
        rotations.to_euler([0, 0, 0, 0])
    with pytest.raises(ValueError, match=r"q must have shape \(..., 4\)"):
        rotations.rotate([0, 0, 1], [1, 0, 0])
    assert np.isnan(rotations.to_euler([np.nan] * 4)).all()


def test_integrals_of_a_turning_vector_on_both_sides_of_the_series():
    nodes, weights = np.polynomial.legendre.leggauss(20)
    s, weights, v = (nodes + 1) / 2, weights / 2, np.array([1.0, -2, 0.5])
    for angle in 0, 1e-3, 0.999, 1.001, 5:
        turned = Rotation.from_rotvec(np.outer(s, angle * AXES[7])).apply(v)
        found = jax.jit(quaternions.integrals)(angle * AXES[7], v)
        close(found, [weights @ turned, weights * (1 - s) @ turned], atol=4e-15)
