"""When `Quaternion(reset=True)` matters, by Monte Carlo: `python examples/attitude_reset.py`.

A slowly turning body reads one direction, such as gravity's, to half a degree. That fixes two axes of its
attitude and leaves the third wide, so it matters which way the covariance points after a correction.
"""

import jax
import numpy as np

import kalmax as kx

ROWS = 20


def study(degrees, reset, method, trials=2000):
    """`degrees` is the deviation of the prior about each axis."""
    prior = kx.Gaussian([1, 0, 0, 0, 0, 0, 0], np.repeat([np.radians(degrees), 1e-4], 3) ** 2)
    sensor = kx.models.direction_sensor(np.radians(0.5) ** 2, reference=[0, 0, 1])
    space = kx.Quaternion(0, reset=reset)
    model = kx.Model(prior, kx.models.attitude(1e-8, 1e-12), sensor, space=space)
    clock = {"times": 0.1 * np.arange(ROWS), "inputs": np.tile([0.1, -0.2, 0.05], (ROWS, 1))}
    return kx.monte_carlo(jax.random.key(0), model, method, trials=trials, **clock)


if __name__ == "__main__":
    kx.configure()
    print("The mean NEES, where 6 is right, for priors of 1, 3, 10 and 30 degrees")
    for name, method in ("EKF", kx.EKF()), ("iterated EKF", kx.EKF(iterations=5)):
        for reset in False, True:
            found = [study(degrees, reset, method).nees.mean() for degrees in (1, 3, 10, 30)]
            print(f"{name}, reset={reset}:", *(f"{nees:.3g}" for nees in found))
