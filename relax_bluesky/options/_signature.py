"""Writes declared options into a function's signature and docstring, where clients look."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal, TypeVar

from ._option import PARAMETER, Option

F = TypeVar("F", bound=Callable[..., Any])


def spelled_out(
    declared: Mapping[str, Option], parameters: Collection[str], *, optional: bool = True
) -> Callable[[F], F]:
    """Replace the ``**settings`` of a function or class with the `declared` options.

    An option that the function already names keeps its place, and its own entry in the docstring
    if it has one. `parameters` are the names that models have. If `optional`, every default is
    None, for "not given"; otherwise it is the option's own.
    """
    import inspect
    import textwrap

    def keyword(name: str, entry: Option) -> inspect.Parameter:
        literal: Any = Literal
        annotation = literal[*parameters] if entry.kind is PARAMETER else entry.kind.annotation
        default = None if optional else entry.default
        annotation = annotation | None if default is None else annotation
        kind = inspect.Parameter.KEYWORD_ONLY
        return inspect.Parameter(name, kind, default=default, annotation=annotation)

    def decorate(function: F) -> F:
        called: Any = vars(function)["__init__"] if isinstance(function, type) else function
        own = inspect.signature(called)
        kept = [each for each in own.parameters.values() if each.kind is not each.VAR_KEYWORD]
        added = [keyword(name, declared[name]) for name in declared if name not in own.parameters]
        vars(called)["__signature__"] = own.replace(parameters=kept + added)

        text, heading, examples = (inspect.getdoc(function) or "").partition("\n\nExamples\n")
        documented = {line.split(" : ")[0] for line in text.splitlines()}
        if "Parameters" not in documented:
            text += "\n\nParameters\n----------"
        for name, entry in declared.items():
            if name not in documented:
                wrapped = textwrap.fill(entry.description, 92)
                text += f"\n{name}\n{textwrap.indent(wrapped, '    ')}"
        function.__doc__ = text + heading + examples
        return function

    return decorate
