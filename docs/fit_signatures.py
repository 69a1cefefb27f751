"""Shows the options that `with_fit_options` adds to a model's `fit`, which cannot be read from its source."""

import inspect
from typing import Any

import griffe


class FitSignatures(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **others: Any) -> None:
        if not any(decorator.callable_path.endswith("with_fit_options") for decorator in func.decorators):
            return
        decorated = griffe.dynamic_import(func.path)
        func.docstring.value = decorated.__doc__
        func.parameters = griffe.Parameters(
            *(
                func.parameters[name]
                if name in func.parameters
                else griffe.Parameter(name, kind=griffe.ParameterKind.keyword_only, default=repr(parameter.default))
                for name, parameter in inspect.signature(decorated).parameters.items()
            )
        )
