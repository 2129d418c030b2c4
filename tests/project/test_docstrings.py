"""Every public callable says what each of its arguments is."""

import inspect
import pkgutil
import re

from relax_bluesky import Estimate
from relax_bluesky.inference import PARAMETERS, with_errors
from tests.project.public import python_names


def documented(text):
    """The names in backticks, and those that have a line of their own, however it is indented."""
    quoted = re.findall(r"`\**(\w+)`", text)
    headings = re.findall(r"^[ \t]*\**(\w+(?:, \w+)*)(?: : .*)?$", text, re.M)
    return {*quoted, *(name for heading in headings for name in heading.split(", "))}


def undocumented(value):
    if hasattr(value, "model_fields"):
        arguments = [name for name, field in value.model_fields.items() if not field.description]
    else:
        arguments = list(inspect.signature(value).parameters)
    owners = [value]
    if inspect.isclass(value):  # a class may leave its arguments to the base that takes them
        owners = [base for base in value.__mro__ if base.__module__.startswith("relax_bluesky")]
    known = documented("\n".join(inspect.getdoc(owner) or "" for owner in owners)) | {"self"}
    if value is Estimate:  # these fields are made from the models
        known |= set(with_errors(PARAMETERS))
    return [name for name in arguments if name not in known and not name.startswith("_")]


def test_indentation_does_not_matter():
    text = "Uses `a`, but not e.\n\n    b : int\n        The b.\n    c, d\n        Both.\n    "
    assert documented(text) == documented(inspect.cleandoc(text)) == {"a", "b", "c", "d"}


def test_every_public_callable_documents_its_arguments():
    faults = []
    for name in python_names():
        value = pkgutil.resolve_name(name)
        is_error = inspect.isclass(value) and issubclass(value, Exception)
        if callable(value) and not is_error and (missing := undocumented(value)):
            faults.append(f"{name}: {', '.join(missing)}")
    assert not faults, "\n".join(faults)
