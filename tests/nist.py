"""NIST's Statistical Reference Datasets: their files, and their nonlinear models."""

import re

import numpy as np
from jax.numpy import arctan, cos, exp, pi, sin


def rational(b, x, above):
    top = sum(b[i] * x**i for i in range(above))
    return top / (1 + sum(b[i] * x ** (i - above + 1) for i in range(above, len(b))))


def peaks(b, x):
    return b[0] * exp(-b[1] * x) + sum(
        b[i] * exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5)
    )


def cycles(b, x):
    waves = (12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8])
    return b[0] + sum(
        c * cos(2 * pi * x / period) + s * sin(2 * pi * x / period) for period, c, s in waves
    )


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1 Gauss2 Gauss3": peaks,
    "Hahn1 Thurber": lambda b, x: rational(b, x, 4),
    "Kirby2": lambda b, x: rational(b, x, 3),
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, z: b[0] - b[1] * x * exp(-b[2] * z),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
}
NONLINEAR = {name: model for names, model in MODELS.items() for name in names.split()}
LINEAR = [
    "Filip",
    "Longley",
    "NoInt1",
    "NoInt2",
    "Norris",
    "Pontius",
    *(f"Wampler{i}" for i in range(1, 6)),
]


def read(path):
    """The columns of the parameters' table, and those of the data, response first."""
    lines = path.read_text().splitlines()
    rows = [re.match(r"\s*[bB]\d+\s+=?((\s*[-+.\dE]+){2,4})\s*$", line) for line in lines[:60]]
    return np.array([row[1].split() for row in rows if row], float).T, np.loadtxt(lines[60:]).T


def digits(values, certified):
    """The fewest digits that agree; against a certified zero, the fewest decimal places."""
    errors = np.abs(np.asarray(values) - certified) / np.where(certified == 0, 1, np.abs(certified))
    return -np.log10(max(np.nan_to_num(errors, nan=1).max(), 1e-15))
