"""NIST's certified nonlinear regressions: their curves, and a reader for their files."""

import re
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxmatch as jm


def _chwirut(b, x):
    return jnp.exp(-b[0] * x) / (b[1] + b[2] * x)


def _gauss(b, x):
    peaks = b[2] * jnp.exp(-(((x - b[3]) / b[4]) ** 2)) + b[5] * jnp.exp(-(((x - b[6]) / b[7]) ** 2))
    return b[0] * jnp.exp(-b[1] * x) + peaks


def _lanczos(b, x):
    return b[0] * jnp.exp(-b[1] * x) + b[2] * jnp.exp(-b[3] * x) + b[4] * jnp.exp(-b[5] * x)


def _enso(b, x):
    cycles = (12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8])
    return b[0] + sum(c * jnp.cos(2 * np.pi * x / p) + s * jnp.sin(2 * np.pi * x / p) for p, c, s in cycles)


CURVES = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Hahn1": lambda b, x: (b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3) / (1 + b[4] * x + b[5] * x**2 + b[6] * x**3),
    "Lanczos1": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH17": lambda b, x: b[0] + b[1] * jnp.exp(-x * b[3]) + b[2] * jnp.exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[:, 0] * jnp.exp(-b[2] * x[:, 1]),
    "Rat42": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / np.pi,
}


class Regression(NamedTuple):
    name: str
    data: dict
    starts: np.ndarray
    certified: np.ndarray

    def residuals(self, b, data=None):
        data = self.data if data is None else data
        return data["y"] - CURVES[self.name](b, data["x"])

    def fit(self, start, sigma=1.0, **options):
        """Maximise the normal likelihood, with its spread starting at `sigma`. None leaves plain least squares."""
        if sigma is None:
            return jm.mle(lambda p, d: -(self.residuals(p["b"], d) ** 2) / 2, {"b": start}, self.data, **options)
        start = {"b": start, "s": jm.Positive(sigma)}
        return jm.mle(lambda p, d: norm.logpdf(self.residuals(p["b"], d), 0, p["s"]), start, self.data, **options)

    def is_certified(self, b):
        """Whether every coefficient has four certified digits. Exchangeable terms may come in any order."""
        return bool(np.allclose(np.sort(np.abs(b)), np.sort(np.abs(self.certified)), rtol=1e-4, atol=0))


def read(path):
    text = path.read_text()
    table = np.array([line.split() for line in re.findall(r"^\s*b\d+ =(.*)", text, flags=re.MULTILINE)], dtype=float)
    rows = np.loadtxt(re.split(r"^Data:.*", text, flags=re.MULTILINE)[-1].splitlines())
    y, x = np.log(rows[:, 0]) if path.stem == "Nelson" else rows[:, 0], rows[:, 1:].squeeze()
    return Regression(path.stem, {"x": x, "y": y}, table[:, :2].T, table[:, 2])
