"""The cost and accuracy of each rule and each form."""

import jax
import jax.numpy as jnp
import numpy as np

import kalmax as kx

from . import gaussian
from .scaling import timed

KEY = jax.random.key(0)
RULES = {
    "EKF()": kx.EKF(),
    "EKF(iterations=5)": kx.EKF(iterations=5),
    "SecondOrderEKF()": kx.SecondOrderEKF(),
    "UKF()": kx.UKF(),
    "CKF()": kx.CKF(),
    "CKF(iterations=5)": kx.CKF(iterations=5),
    "CDKF()": kx.CDKF(),
    "GHKF(3)": kx.GHKF(3),
    "MCKF(100)": kx.MCKF(100),
}
FORMS = "covariance", "sequential", "sqrt", "potter", "ud", "information"


def nanoseconds(p, method, rows=5000):
    ys = gaussian.readings(p, rows)
    seconds = timed(lambda p, ys: gaussian.ours(p, ys, method, key=KEY), p, ys)[0]
    return f"{float(f'{seconds / rows * 1e9:.2g}'):,.0f}"


def rules():
    """Rules: the cost on the turn model, and the accuracy on two harder problems."""
    angle, deviation = np.pi / 3, np.pi / 6
    polar = kx.Gaussian([1, angle], [0.02**2, deviation**2])
    exact = np.exp(-(deviation**2) / 2) * np.array([np.cos(angle), np.sin(angle)])
    close_radar = kx.Model(
        kx.Gaussian([100, 0, 0, 5], [400, 400, 1, 1]),
        kx.models.constant_velocity(0.01, dt=1),
        kx.models.range_bearing_sensor([0.1**2, 0.005**2]),
    )

    def cartesian(x):
        return x[0] * jnp.array([jnp.cos(x[1]), jnp.sin(x[1])])

    rows = [
        ["Method", "ns a row", "Polar: error of the mean", "Radar: RMSE (m)", "Radar: NEES / n"]
    ]
    for name, method in RULES.items():
        error = np.linalg.norm(kx.transform(cartesian, polar, method, key=KEY).mean - exact)
        study = kx.monte_carlo(KEY, close_radar, method, trials=1000, steps=10)
        rmse, nees = np.sqrt(2 * np.mean(study.rmse[:, :2] ** 2)), np.mean(study.nees) / 4
        rows.append(
            [
                f"`{name}`",
                nanoseconds(gaussian.turning(), method),
                f"{error:.2g}",
                f"{rmse:.2f}",
                f"{nees:.1f}",
            ]
        )
    return rows


def forms():
    """Forms: the cost, and the accuracy of an ill-conditioned update in float32."""

    def error(form, d):
        H = np.array([[1, 1, 1], [1, 1, 1 + d]])
        model = kx.Model(
            kx.Gaussian(np.zeros(3, "f"), 1),
            kx.LinearDynamics(np.eye(3), 0),
            kx.LinearSensor(H, d**2),
        )
        belief, diagnostics = kx.update(model, model.prior, [0, 0], kx.KF(form=form), throw=False)
        exact = np.linalg.inv(np.eye(3) + H.T @ H / d**2)
        return f"{np.abs(belief.cov - exact).max():.0e}" if diagnostics.ok else "reports failure"

    rows = [
        ["Form", "ns a row, turn EKF", "ns a row, n=4, m=100", "Error at d=2⁻⁸", "Error at d=2⁻¹⁴"]
    ]
    many = gaussian.linear(4, 100)._replace(R=jnp.full(100, 0.25))
    for form in FORMS:
        costs = [
            nanoseconds(p, kx.EKF(form=form), n)
            for p, n in ((gaussian.turning(), 5000), (many, 500))
        ]
        rows.append([f"`{form}`", *costs, error(form, 2.0**-8), error(form, 2.0**-14)])
    return rows
