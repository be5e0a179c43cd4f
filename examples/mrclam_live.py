"""Replay the MRCLAM log live, with every sighting 200 ms late: `python -m examples.mrclam_live FOLDER`.

The live filter ends on the answer that `filter` gives for the log in order. FOLDER is as in
`examples/mrclam.py`, whose model this is.
"""

import sys
import time
from pathlib import Path

import numpy as np

import kalmax as kx

from .mrclam import first_pose, read, robot

DELAY = 0.2


def arrivals(camera, odometry):
    """Each message as `(stamp, value, landmark)`, in the order that the robot would get them."""
    messages = [(t, t, wheels, None) for t, wheels in zip(*odometry, strict=True)]
    messages += [(t + DELAY, t, y, place) for t, y, place in zip(*camera, strict=True)]
    return [message[1:] for message in sorted(messages, key=lambda message: message[0])]


def replay(live, messages):
    """Odometry holds until its next message, so each one ends the interval of the one before."""
    wheels, late = np.zeros(2), 0
    for t, value, landmark in messages:
        if landmark is None:
            live.step(None, t=t, u=(wheels, (0.0, 0.0)))
            wheels = value
        elif t < live.t:
            live.step({"camera": value}, t=t, u=(None, landmark))  # with the odometry of its time
            late += 1
        else:
            live.step({"camera": value}, t=t, u=(wheels, landmark))
    return late


def run(folder):
    camera, odometry, truth = read(folder)
    log = kx.merge({"camera": camera}, odometry, share_rows=False)
    model = robot(first_pose(log.times[0], truth), kx.ChiSquareGate(0.999))
    batch = kx.filter(model, log.ys, times=log.times, inputs=(log.inputs, log.details["camera"]))

    live = kx.Live(model, inputs=(np.zeros(2), np.zeros(2)), history=0.25)
    messages = arrivals(camera, odometry)
    start = time.perf_counter()
    late = replay(live, messages)
    return live, batch, late, (time.perf_counter() - start) / len(messages)


if __name__ == "__main__":
    kx.configure()
    live, batch, late, seconds = run(Path(sys.argv[1]))
    print(f"{live.k + 1:,} messages, {late:,} of them late, {1e6 * seconds:.1f} microseconds each")
    print(f"live:  {live.mean}, log-likelihood {live.log_likelihood:.6f}")
    print(f"batch: {batch.final.mean}, log-likelihood {batch.log_likelihood:.6f}")
