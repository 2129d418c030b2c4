"""An agent's settings: the declared options, checked against each other and against the model."""

import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from .core.errors import InputError
from .core.quantities import parse_choice, parse_positive
from .inference import MODELS, PARAMETERS, Model, SingleRate
from .options import AgentOptions

PAPER_SIGNALS = ("00", "+0", "-0")
PAPER_RATES = (55.0, 1e5)
PAPER_DELAYS = (3e-6, 5.5e-3)
_WIDE_RATES = (3.0, 1e6)
_DEFAULTS = AgentOptions()


class Settings(AgentOptions):
    """Holds each setting in SI units. Bounds that were not given stay None."""

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        if (self.strategy, self.likelihood) == ("optimal", "ratio"):
            self.strategy = "nob"  # the best of the four-signal cycles that a ratio needs
        if self.stretch and self.model != SingleRate.name:
            raise InputError(f"stretch needs model single-rate, not {self.model}")
        if self.model != SingleRate.name:
            self.stretch = False
        if self.microwaves == "none" and not self.decay.all_optical:
            raise InputError(
                "without microwaves only one T1 can be measured: use model single-rate"
            )
        if self.microwaves == "none" and self.likelihood == "ratio":
            raise InputError("the ratio likelihood needs pi pulses: use likelihood counts")
        if self.microwaves == "none" and self.falling_brightness == "ionisation":
            raise InputError(
                "without microwaves, ionisation cannot be told from the spin's own decay well "
                "enough to correct for it: measure with a pi pulse"
            )
        for name in [*([self.target] if self.target is not None else []), *(self.guess or ())]:
            parse_choice(name, self.decay.parameters, f"{self.model} parameter")
        self.guess = self.guess and _guessed_values(self.guess)
        self._warn_of_ignored()

    def _warn_of_ignored(self) -> None:
        for name, entry in self.declared.items():
            changed = getattr(self, name) not in (getattr(_DEFAULTS, name), None)
            if changed and not entry.applies_to(self.strategy):
                warnings.warn(
                    f"{name} is ignored by strategy {self.strategy}; "
                    f"it is for {', '.join(entry.strategies)}",
                    stacklevel=4,  # whoever made the agent
                )

    @cached_property
    def decay(self) -> Model:
        """The model that `model` and `stretch` name."""
        return SingleRate(self.stretch) if self.model == SingleRate.name else MODELS[self.model]()

    @property
    def rate_range(self) -> tuple[float, float]:
        return self.rate_bounds or (PAPER_RATES if self.prior == "uniform" else _WIDE_RATES)

    @cached_property
    def delay_range(self) -> tuple[float, float]:
        """The delays that a strategy may choose from: by default, all that suit the prior."""
        slowest, fastest = self.rate_range
        suited = PAPER_DELAYS if self.rate_range == PAPER_RATES else (0.1 / fastest, 1 / slowest)
        shortest, longest = self.delay_bounds or suited
        if self.repetitions is None:  # leave room in a batch for at least one cycle
            longest = min(longest, self.max_batch_time / 16 - self.shot_overhead)
        if longest <= shortest:
            raise InputError(
                f"max_batch_time of {self.max_batch_time:g} s leaves no room for a cycle of shots "
                f"with delays from {shortest:g} s"
            )
        return shortest, longest


def _guessed_values(guess: Mapping[str, Any]) -> dict[str, float]:
    values = {}
    for name, value in guess.items():
        kind = PARAMETERS[name].kind
        values[name] = parse_positive(value, kind.replace("number", "fraction"), f"guess {name}")
    return values
