"""Functions of a fit's parameters that its summary shows. They are kept as text, so that they are saved with it."""

from __future__ import annotations

import json
from collections.abc import Sequence

import numpy as np

from jaxmatch.inference.results.linearization import Linearization

KEY = "derived rows"  # the key of the text in a fit's specification


def as_text(linear: Linearization, labels: Sequence[str]) -> str:
    """Return JSON with each function's label, its value, and its non-zero derivatives by parameter label."""
    rows = zip(linear.labels, linear.values, linear.jacobian, strict=True)
    return json.dumps(
        [(name, value, {labels[k]: row[k] for k in np.flatnonzero(row).tolist()}) for name, value, row in rows]
    )


def from_text(text: str, labels: Sequence[str]) -> Linearization:
    """Return the linearisation that `as_text` wrote, with a Jacobian column for each of `labels`."""
    names, values, slopes = zip(*json.loads(text), strict=True)
    jacobian = np.array([[own.get(label, 0.0) for label in labels] for own in slopes])
    return Linearization.of(np.array(values), jacobian, names)
