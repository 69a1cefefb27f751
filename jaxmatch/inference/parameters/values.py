"""Values of parameters with their labels, which every kind of result has."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.inference.parameters.layout import Layout


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ParameterValues:
    """A pytree of numbers, kept as one vector with a label for each entry. Fits and derived estimates extend it."""

    _layout: Layout
    _labels: tuple[str, ...]
    _values: np.ndarray

    def _tree(self, vector: np.ndarray) -> Any:
        return self._layout.build(iter(jax.device_put(self._layout.split(vector.copy()))))

    @property
    def labels(self) -> tuple[str, ...]:
        """The name of each number in `params`, in the order of the rows of `tidy()` and `cov`."""
        return self._labels

    @property
    def params(self) -> Any:
        """The estimates in natural units, as a pytree of JAX arrays."""
        return self._tree(self._values)

    @property
    def vector(self) -> np.ndarray:
        """A copy of the estimates as one vector, in the order of `labels`."""
        return self._values.copy()

    def unflatten(self, vector: Any) -> Any:
        """Arrange a vector of numbers as a pytree shaped like `params`.

        Args:
            vector: A number for each of the `labels`, in their order, along the last axis. Any axes before that one are
                kept, so a matrix with a row for each draw gives arrays with a row for each draw.

        Returns:
            A pytree with the structure of `params`.

        Examples:
            >>> estimates = jm.published({"alpha": 1.0, "beta": np.array([2.0, 3.0])}, cov=np.eye(3))
            >>> estimates.unflatten(10 * estimates.vector)["beta"].tolist()
            [20.0, 30.0]
        """
        if np.shape(vector)[-1:] != (len(self._labels),):
            raise InputError(f"The vector has shape {np.shape(vector)}, but there are {len(self._labels)} parameters.")
        return self._layout.unflatten(vector if isinstance(vector, jax.Array) else np.asarray(vector))
