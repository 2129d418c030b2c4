"""Warnings as values: text for people, with a code and numbers for programs.

To add one, list its code in `CODES` and make a `Caveat` where the doubt arises.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self, TypeVar

T = TypeVar("T")


class Code(NamedTuple):
    """What plans, tables and figures do about the warnings of one code."""

    #: The numbers beside it mean nothing, so tables and headlines leave them out.
    voids_result: bool = False
    #: The batches disagree with each other, as they do just after a rate has changed.
    is_misfit: bool = False
    #: Recognises it in a version 1 store, which held only the text. Never change one.
    stored_as: str = ""


#: docs/warnings.md explains each.
CODES = {
    "no-data": Code(stored_as="no data yet"),
    "no-contrast": Code(voids_result=True, stored_as="no contrast"),
    "undetermined": Code(stored_as="these shots cannot determine"),
    "prior-edge": Code(stored_as="the posterior of .* lies against"),
    "upper-limit": Code(stored_as="gamma_dq reaches the prior's lower edge"),
    "too-fast": Code(stored_as="the rates are too fast"),
    "double-quantum": Code(stored_as="the counts show relaxation between"),
    "charge": Code(),
    "light-leak": Code(),
    "memory": Code(),
    "not-exponential": Code(stored_as="the decay is not one exponential"),
    "shape-untested": Code(),
    "unequal-rates": Code(stored_as="the two transitions relax at different"),
    "rates-changed": Code(is_misfit=True, stored_as=r"the rates changed .* batch (?P<batch>\d+)"),
    "excess-noise": Code(is_misfit=True, stored_as=r"excess noise\D*(?P<factor>\d+\.\d+)"),
    "outlier": Code(is_misfit=True, stored_as=r"batch (?P<batch>\d+) is an outlier"),
    "all-optical": Code(stored_as="all-optical"),
    "ratio-bias": Code(stored_as="the ratio likelihood is biased"),
    "ratio-shots": Code(stored_as="the ratio likelihood skipped"),
    "unfinished": Code(),
    "unreadable": Code(),
    "missing-batches": Code(stored_as=r"the documents lack|run \w+ resumes run"),
    "repeated-batches": Code(stored_as=r"\d+ batches of .* are in an earlier source"),
    "mixed-timing": Code(stored_as="the runs differ in pulse timing"),
    "mixed-samples": Code(),
    "mixed-positions": Code(),
    "runs-disagree": Code(),
    "differs-from-record": Code(),
    "calibration-failed": Code(stored_as="(odmr|rabi|focus) on .* failed"),
    "point-failed": Code(),
    "missing-values": Code(),
    "no-t1": Code(voids_result=True),
    "low-noise": Code(),
    "misfit": Code(),
    "short-record": Code(),
    "cut-off": Code(),
    "not-reached": Code(),
    "left-out": Code(),
    "biased": Code(),
    "errors-too-small": Code(),
    "not-analysed": Code(),
    "stray-points": Code(),
    "first-point": Code(),
    "charge-recovery": Code(),
    "rising": Code(),
    "unread": Code(),
    "assumed-unit": Code(),
    "pile-up": Code(),
    "image-shift": Code(),
    "saturated": Code(),
    "drift": Code(),
    "flicker": Code(),
    "other": Code(),
}


class Caveat(str):
    """One warning. It is its own text, and also has a `code` and the `numbers` that it quotes.

    ``{batch}`` in the `text` stands for the number `batch`, so that it can be renumbered.

    >>> outlier = Caveat("outlier", "batch {batch} is an outlier", batch=3)
    >>> outlier, outlier.code, outlier.renumbered(lambda number: number + 10)
    ('batch 3 is an outlier', 'outlier', 'batch 13 is an outlier')
    """

    code: str
    numbers: dict[str, Any]
    _template: str

    def __new__(cls, code: str, text: str, /, **numbers: Any) -> Self:
        filled = text.replace("{batch}", str(numbers["batch"])) if "batch" in numbers else text
        caveat = super().__new__(cls, filled)
        caveat.code, caveat.numbers, caveat._template = code, numbers, text
        return caveat

    def __getnewargs_ex__(self) -> tuple[tuple[str, str], dict[str, Any]]:
        return (self.code, self._template), self.numbers

    @property
    def voids_result(self) -> bool:
        return CODES.get(self.code, Code()).voids_result

    @property
    def is_misfit(self) -> bool:
        return CODES.get(self.code, Code()).is_misfit

    def renumbered(self, new_number: Callable[[int], int]) -> "Caveat":
        """The same warning, with any batch that it names called `new_number` of its old one."""
        if "batch" not in self.numbers:
            return self
        numbers = self.numbers | {"batch": new_number(self.numbers["batch"])}
        return Caveat(self.code, self._template, **numbers)

    def about(self, subject: str) -> "Caveat":
        """The same warning, led by the `subject` that it concerns."""
        return Caveat(self.code, f"{subject}: {self._template}", **self.numbers)


def with_warnings(estimate: T, more: Iterable[Caveat]) -> T:
    """An `estimate` of any kind, with `more` warnings after its own."""
    own: Any = estimate
    return replace(own, warnings=(*own.warnings, *more))


def encode_warnings(warnings: Iterable[Caveat]) -> dict[str, list[Any]]:
    """The `warnings` as the three lists that JSON holds them in."""
    listed = list(warnings)
    return {
        "warnings": listed,
        "warning_codes": [each.code for each in listed],
        "warning_numbers": [each.numbers for each in listed],
    }


def decode_warnings(stored: Mapping[str, Any]) -> tuple[Caveat, ...]:
    """What `encode_warnings` put in `stored`. Text without a code is recognised by its words."""
    texts, codes = stored["warnings"], stored.get("warning_codes", ())
    if len(codes) != len(texts):
        return tuple(map(_recognised, texts))
    numbers = stored.get("warning_numbers") or [{}] * len(texts)
    return tuple(
        text if isinstance(text, Caveat) else Caveat(code, text, **quoted)
        for text, code, quoted in zip(texts, codes, numbers, strict=True)
    )


def _recognised(text: str) -> Caveat:
    if isinstance(text, Caveat):
        return text
    for code, entry in CODES.items():
        if entry.stored_as and (match := re.match(entry.stored_as, text)):
            quoted = match.groupdict().items()
            numbers = {name: int(x) if x.isdecimal() else float(x) for name, x in quoted}
            return Caveat(code, text, **numbers)
    return Caveat("other", text)
