import jax
import numpy as np
import pytest

from jaxmatch.inference.optimize import drivers
from jaxmatch.inference.problem import calls

COMPILED = calls.compiled


@pytest.fixture
def moved(monkeypatch):
    """A list that gets the size of each array that goes to the host, or to a program, while an optimiser runs."""
    sizes, searching, asarray = [], [], np.asarray

    def to_host(array, *rest, **options):
        sizes.extend([array.size] if searching and isinstance(array, jax.Array) else [])
        return asarray(array, *rest, **options)

    def to_device(*key):
        def run(*arguments):
            sizes.extend(np.size(x) for x in jax.tree.leaves(arguments) if searching and not isinstance(x, jax.Array))
            return COMPILED(*key)(*arguments)

        return run

    def watched(minimize):
        def search(*arguments):
            searching.append(True)
            try:
                return minimize(*arguments)
            finally:
                searching.pop()

        return search

    monkeypatch.setattr(np, "asarray", to_host)
    monkeypatch.setattr(calls, "compiled", to_device)
    monkeypatch.setattr(drivers, "run_in_python", watched(drivers.run_in_python))
    return sizes


@pytest.fixture
def temporaries(monkeypatch):
    """A list that gets the bytes of scratch space for each program that is run."""
    sizes, seen = [], set()

    def measured(*key):
        def run(*arguments):
            if key not in seen:
                seen.add(key)
                sizes.append(COMPILED(*key).lower(*arguments).compile().memory_analysis().temp_size_in_bytes)
            return COMPILED(*key)(*arguments)

        return run

    monkeypatch.setattr(calls, "compiled", measured)
    return sizes
