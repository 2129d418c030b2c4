"""What an option is, the kinds of value that it takes, and how it gets into a signature."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, ClassVar, Literal, NamedTuple, TypeVar

from ..core.errors import InputError
from ..core.quantities import check_names, parse_choice, parse_positive, parse_whole


class Kind(NamedTuple):
    """A kind of value."""

    #: From what a user gave, and the option's `name`, to an SI value; or raises InputError.
    parse: Callable[..., Any]
    #: What a signature says that it takes.
    annotation: Any
    #: What stands for it in ``--help``.
    metavar: str
    #: The least and the most that a plain number may be, for a queue to check.
    limits: tuple[float | None, float | None] = (None, None)
    choices: tuple[str, ...] = ()


class Option(NamedTuple):
    """One option. With a `default` of None it may be left out."""

    kind: Kind
    default: Any
    help: str
    #: The strategies that it applies to; empty for all.
    strategies: tuple[str, ...] = ()
    #: Whether it bears on the estimate, and so carries over into a reanalysis.
    fit: bool = False
    #: Whether a rig knows its value, so that a plan needs no default.
    from_rig: bool = False
    has_flag: bool = True
    #: A further flag, and the value that it gives.
    other_flag: tuple[str, Any] | None = None

    def applies_to(self, strategy: str) -> bool:
        return not self.strategies or strategy in self.strategies

    @property
    def description(self) -> str:
        """The help, with the strategies, choices and default that it leaves unsaid."""
        parts = [self.help]
        if self.strategies:
            parts.append(f"For {_listed(self.strategies, 'and')}.")
        if self.kind.choices:
            parts.append(f"One of {_listed(self.kind.choices, 'or')}.")
        if self.default is not None:
            default = f"the rig's, or else {self.default}" if self.from_rig else self.default
            parts.append(f"Default: {default}.")
        return " ".join(parts)


def option(kind: Kind, default: Any, help: str, **more: Any) -> Any:
    """Declare an `Option` in a table of `Options`, where the attribute's type is its value's."""
    return Option(kind, default, help, **more)


class Options:
    """A table of options. An instance holds their values, checked and in SI units."""

    declared: ClassVar[dict[str, Option]] = {}

    def __init_subclass__(cls) -> None:
        own = {name: entry for name, entry in vars(cls).items() if isinstance(entry, Option)}
        cls.declared = cls.declared | own

    def __init__(self, **given: Any) -> None:
        check_names(given, self.declared)
        for name, entry in self.declared.items():
            value = given.get(name, entry.default)
            left_out = value is None and entry.default is None
            setattr(self, name, None if left_out else entry.kind.parse(value, name=name))

    @classmethod
    def among(cls, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Those of the `settings` that are in this table, and are not None."""
        return {name: settings[name] for name in cls.declared if settings.get(name) is not None}

    def as_dict(self) -> dict[str, Any]:
        """The values, as JSON would hold them."""
        return {name: _as_json(getattr(self, name)) for name in self.declared}


def every_option() -> dict[str, Option]:
    """The options of all the tables, by name. Where two share a name, the agent's is given."""
    tables = reversed(Options.__subclasses__())
    return {name: entry for table in tables for name, entry in table.declared.items()}


def _as_json(value: Any) -> Any:
    if isinstance(value, dict):
        return dict(value)
    return list(value) if isinstance(value, tuple) else value


def _listed(words: Collection[str], conjunction: str) -> str:
    *others, last = words
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def choice(*choices: str) -> Kind:
    """One of some names."""
    literal: Any = Literal
    return Kind(partial(parse_choice, choices=choices), literal[choices], "NAME", choices=choices)


def quantity(kind: str, least: float, most: float | None = None) -> Kind:
    """A time, rate or frequency above zero; or zero too, if that is the `least`."""
    parse = partial(parse_positive, kind=kind, or_zero=least == 0)
    return Kind(parse, float | str, kind.upper(), (least, most))


def whole(least: int, most: int | None = None) -> Kind:
    """A whole number."""
    return Kind(partial(parse_whole, minimum=least), int, "N", (least, most))


def text(metavar: str) -> Kind:
    """Text that whoever uses it checks."""
    return Kind(_unchecked, str, metavar)


def several(kind: str) -> Kind:
    """A list of quantities."""
    return Kind(partial(_several, kind=kind), list[float | str], f"{kind.upper()},...", _POSITIVE)


def bounds(kind: str) -> Kind:
    """A lower and a higher quantity."""
    return Kind(partial(_bounds, kind=kind), list[float | str], "LOW,HIGH", _POSITIVE)


def _several(values: Any, kind: str, name: str) -> tuple[float, ...]:
    if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
        raise InputError(f"{name} must be a list of {kind}s, not {values!r}")
    return tuple(parse_positive(value, kind, name) for value in values)


def _bounds(values: Any, kind: str, name: str) -> tuple[float, ...]:
    ends = _several(values, kind, name)
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError(f"{name} must be a lower and then a higher {kind}, not {values!r}")
    return ends


def _fraction(value: Any, name: str) -> float:
    fraction = parse_positive(value, "fraction", name)
    if fraction >= 1:
        raise InputError(f"{name} is a fraction, such as 0.05 or '5%', not {value!r}")
    return fraction


def _flag(value: Any, name: str) -> bool:
    if value not in (True, False):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return bool(value)


def _flag_or_any(value: Any, name: str) -> bool | None:
    return None if isinstance(value, str) and value == "any" else _flag(value, name)


def _by_parameter(values: Any, name: str) -> dict[str, Any]:
    if not isinstance(values, Mapping):
        raise InputError(f"{name} must map parameters to values, not {values!r}")
    return dict(values)


def _unchecked(value: Any, name: str) -> Any:
    return value


_POSITIVE = (1e-12, None)
FRACTION = Kind(_fraction, float | str, "PERCENT", (1e-4, 0.99))
FLAG = Kind(_flag, bool, "")
#: Where leaving an option out keeps what a run recorded, "any" asks for the default.
FLAG_OR_ANY = Kind(_flag_or_any, bool | Literal["any"], "")
TEXT = text("TEXT")
#: These two are checked against the model, once that is known.
PARAMETER = Kind(_unchecked, str, "PARAMETER")
BY_PARAMETER = Kind(_by_parameter, dict[str, float | str], "NAME=VALUE,...", _POSITIVE)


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
