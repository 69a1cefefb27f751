import jax
import numpy as np
import pytest

from jaxmatch.inference import calls, derivatives, jaxopt_optimizer, mle, optax_optimizers, optimizers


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
            return calls.compiled(*key)(*arguments)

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
    for module in (derivatives, jaxopt_optimizer, mle, optax_optimizers):
        monkeypatch.setattr(module, "compiled", to_device)
    for kind in optimizers.Optimizer.__subclasses__():
        monkeypatch.setattr(kind, "_minimize", watched(kind._minimize))
    return sizes
