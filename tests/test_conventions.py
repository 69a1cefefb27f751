"""The same thing has the same name and default in every model."""

import importlib
import inspect

import equinox as eqx
import pytest

NAMES = ["marriage", "demand", "dynamic", "duration", "placement", "ranking", "family", "sorting"]
DEFAULTS = {"seed": 0, "level": 0.95, "missing": "raise", "cluster": None, "sample": "main", "fixed": None}
DEFAULTS |= {"checkpoint": None, "weight_kind": None, "market_weights": None}
DEFAULTS |= {"device": None, "executor": None}


@pytest.fixture(params=NAMES)
def package(request):
    return importlib.import_module(f"jaxmatch.models.{request.param}")


def functions(package):
    for item in (getattr(package, name) for name in package.__all__):
        if inspect.isclass(item):
            yield from (
                getattr(item, name) for name in vars(item) if name[0] != "_" and inspect.isroutine(getattr(item, name))
            )
        if callable(item):
            yield item


def test_shared_options_share_their_defaults_and_nothing_is_undocumented(package):
    for function in functions(package):
        assert inspect.getdoc(function), function
        for name, option in inspect.signature(
            function.__init__ if inspect.isclass(function) else function
        ).parameters.items():
            assert option.default == DEFAULTS.get(name, option.default), (function, name)


def test_every_model_has_the_same_rooms(package):
    assert next(iter(inspect.signature(package.simulate).parameters)) == "seed"
    assert any(name.startswith("plot_") for name in package.__all__)
    (model,) = (item for item in vars(package).values() if inspect.isclass(item) and hasattr(item, "fit"))
    assert issubclass(model, eqx.Module) and (hasattr(model, "loglik") or hasattr(model, "moments"))
    options = set(inspect.signature(model.fit).parameters)
    assert {"cluster", "sample", "correction", "device", "memory"} <= options and ("executor" in options) == (
        "starts" in options
    )
    if not package.__name__.endswith("sorting"):  # whose moments are linear, so that it has no search to steer
        assert {"optimizer", "max_steps", "checkpoint"} <= options
