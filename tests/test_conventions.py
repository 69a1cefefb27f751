"""The same thing has the same name and default in every model."""

import ast
import importlib
import inspect
from pathlib import Path

import equinox as eqx
import pytest

import jaxmatch as jm

NAMES = ["marriage", "choice", "demand", "dynamic", "duration", "placement", "ranking", "family", "sorting"]
DEFAULTS = {"seed": 0, "level": 0.95, "missing": "raise", "cluster": None, "sample": "main", "fixed": None}
DEFAULTS |= {"checkpoint": None, "weight_kind": None, "market_weights": None}
DEFAULTS |= {"device": None, "executor": None}


@pytest.fixture(params=NAMES)
def package(request):
    return importlib.import_module(f"jaxmatch.models.{request.param}")


def functions(package):
    for item in (getattr(package, name) for name in package.__all__):
        if inspect.isclass(item):
            names = {
                name for base in item.__mro__ if base.__module__.startswith("jaxmatch.models") for name in vars(base)
            }
            yield from (getattr(item, x) for x in names if x[0] != "_" and inspect.isroutine(getattr(item, x)))
        if callable(item):
            yield item


def test_shared_options_share_their_defaults(package):
    for function in functions(package):
        for name, option in inspect.signature(
            function.__init__ if inspect.isclass(function) else function
        ).parameters.items():
            assert option.default == DEFAULTS.get(name, option.default), (function, name)


def test_every_model_has_the_same_rooms(package):
    assert next(iter(inspect.signature(package.simulate).parameters)) == "seed"
    assert any(name.startswith("plot_") for name in package.__all__)
    models = [item for item in vars(package).values() if inspect.isclass(item) and hasattr(item, "fit")]
    assert len(models) == (2 if package.__name__.endswith(("choice", "marriage")) else 1)
    for model in models:
        check_options_of_fit(package, model)


def check_options_of_fit(package, model):
    assert issubclass(model, eqx.Module) and (hasattr(model, "loglik") or hasattr(model, "moments"))
    options = set(inspect.signature(model.fit).parameters)
    assert {"cluster", "sample", "correction", "device", "memory"} <= options and ("executor" in options) == (
        "starts" in options
    )
    if not package.__name__.endswith("sorting"):  # whose moments are linear, so that it has no search to steer
        assert {"optimizer", "max_steps", "checkpoint"} <= options


def parsed(*packages):
    paths = (path for name in packages for path in sorted((Path(jm.__file__).parent / name).rglob("*.py")))
    return {path: ast.parse(path.read_text()) for path in paths}


def private_members(node):
    """The private methods, fields and assigned attributes of a class."""
    names = {part.name for part in node.body if isinstance(part, ast.FunctionDef)}
    for part in node.body:
        targets = [part.target] if isinstance(part, ast.AnnAssign) else getattr(part, "targets", [])
        names |= {target.id for target in targets if isinstance(target, ast.Name)}
    names |= {x.attr for x in ast.walk(node) if isinstance(x, ast.Attribute) and isinstance(x.ctx, ast.Store)}
    return {name for name in names if name.startswith("_") and not name.startswith("__")}


def classes(tree):
    return [node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]


@pytest.fixture(scope="module")
def private_names():
    """For each class of `inference`, its private members."""
    found = {}
    for node in (node for tree in parsed("inference").values() for node in classes(tree)):
        found[node.name] = found.get(node.name, set()) | private_members(node)
    return found


def private_uses(tree, private_names):
    """Yield each line and private name. A model may reuse a name for an attribute of `self` or of `model`."""
    private = set().union(*private_names.values())
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            is_own = ast.unparse(node.value) in ("self", "model") and node.attr not in private_names["Model"]
            names = set() if is_own else {node.attr} & private
        elif isinstance(node, ast.keyword):
            names = {node.arg} & private
        elif isinstance(node, ast.Call) and ast.unparse(node.func).rstrip("_").endswith("attr"):  # as getattr does
            names = {part.value for part in node.args if isinstance(part, ast.Constant)} & private
        elif isinstance(node, ast.ClassDef):
            inherited = (private_names.get(ast.unparse(base).split(".")[-1], ()) for base in node.bases)
            names = private_members(node) & set().union(*inherited)
        else:
            continue
        yield from ((node.lineno, name) for name in names)


def test_models_and_commands_use_nothing_private_of_inference(private_names):
    trees = parsed("models", "cli")
    assert len(trees) > 50
    assert not [(str(path), *use) for path, tree in trees.items() for use in private_uses(tree, private_names)]


@pytest.mark.parametrize(
    "source",
    [
        "self.fit._values",
        "replace(fit, _title='Mine')",
        "getattr(fit, '_rows', None)",
        "start['beta']._labelled",
        "class Mine(jm.Fit):\n    def _notes(self): ...",
    ],
)
def test_each_kind_of_private_use_is_found(source, private_names):
    assert len(list(private_uses(ast.parse(source), private_names))) == 1
