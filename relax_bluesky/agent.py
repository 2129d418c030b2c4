"""The recommender: suggest a batch, ingest its counts, read the estimate."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from numpy.typing import ArrayLike

from .core.errors import InputError
from .core.quantities import parse_positive
from .inference import PARAMETERS, Decay, Estimate, Estimator, Posterior
from .options import FIT_SETTINGS, AgentOptions, spelled_out
from .physics import Array, Batch
from .settings import Settings
from .strategies import STRATEGIES, Knowledge

Quantity = float | str


@spelled_out(AgentOptions.declared, PARAMETERS, optional=False)
class Agent:
    """Chooses each next batch from the counts so far, and estimates the rates from them.

    A quantity is an SI number, or text with a unit.

    >>> agent = Agent("nob", precision="5%")
    >>> batch = agent.suggest()
    >>> [shot.signal for shot in batch.shots]
    ['00', '+0', '00', '+0', '00', '-0', '00', '-0']
    >>> agent.ingest(batch, [1910, 1640, 1900, 1580, 1880, 1610, 1890, 1590])
    >>> agent.done
    False
    """

    def __init__(self, strategy: str = "optimal", **options: Any) -> None:
        settings = self._settings = Settings(strategy=strategy, **options)
        self._strategy = STRATEGIES[settings.strategy](settings)
        bounds = settings.decay.bounds(*settings.rate_range)
        self._estimator = Estimator(settings.decay, bounds, settings)
        self._overhead = settings.overhead
        self._suggested: Batch | None = None

    @classmethod
    def for_reanalysis(cls, settings: Mapping[str, Any], **changes: Any) -> Self:
        """A fresh agent that estimates as one with `settings` did, but for `changes`.

        Only the settings that bear on the estimate carry over, so that any stored batches go
        with any model or likelihood, whichever strategy chose them.
        """
        kept = {name: settings[name] for name in FIT_SETTINGS if name in settings}
        if changes.get("model", kept.get("model")) != kept.get("model"):
            kept.pop("stretch", None)
        return cls(**{"strategy": "nap", **kept, **changes})

    def suggest(self) -> Batch:
        """The batch to measure next. It stays the same until something is ingested."""
        if self._suggested is None:
            self._suggested = self._strategy.suggest(self._known)
        return self._suggested

    def ingest(self, batch: Batch, counts: ArrayLike, errors: ArrayLike | None = None) -> None:
        """Add any `batch`, suggested or not, with one of `counts` per shot.

        Without `errors` they are photon counts. With them they are a photodiode's sums, of any
        sign, offset and unit, and `errors` are the standard deviations of those sums.
        A batch that is refused changes nothing.
        """
        if not isinstance(batch, Batch):
            raise InputError(f"ingest takes a Batch and its counts, not {type(batch).__name__}")
        self._estimator.add(batch, batch.checked(counts, errors))
        self._suggested = None

    @property
    def estimate(self) -> Estimate:
        """The estimate from every batch. Its model check may lag a few batches: see `review`."""
        return self._estimator.estimate

    def review(self) -> Estimate:
        """The estimate with its model check up to date: the result to publish.

        It depends on the settings and the batches alone, so a replay gives it exactly.
        """
        self._estimator.review()
        return self.estimate

    @property
    def width(self) -> float:
        """The largest relative standard deviation among the targets."""
        return self._known.width

    @property
    def done(self) -> bool:
        """Whether `precision` was given and is reached, at delays that show the decay's shape."""
        if self._settings.precision is None or not self.history or not self._known.is_precise:
            return False
        self._estimator.review()  # which may widen the errors
        return self._known.is_precise and all(c.seen for c in self._estimator.contrasts.values())

    @property
    def time_left(self) -> float | None:
        """The expected lab seconds to `precision`; None without one, or while it is unknown."""
        return self._known.time_left

    @property
    def no_contrast(self) -> bool:
        """Whether the counts show that there is too little contrast, or light, to go on."""
        return self._estimator.no_contrast and self._strategy.has_looked_everywhere

    @property
    def overhead(self) -> float:
        """The seconds lost per batch. Set it to what you measure."""
        return self._overhead

    @overhead.setter
    def overhead(self, value: Quantity) -> None:
        self._overhead = parse_positive(value, "time", "overhead", or_zero=True)
        self._suggested = None

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that this agent was made with, as JSON would hold them."""
        return self._settings.as_dict()

    @property
    def history(self) -> Sequence[tuple[Batch, Array]]:
        """Each batch that was ingested, with its counts; as `Readings`, if they had errors."""
        return self._estimator.history

    @property
    def posterior(self) -> Posterior:
        """The joint posterior, on a grid."""
        return self._estimator.posterior

    def decays(self) -> list[Decay]:
        """The counts as normalised decays, each with its fitted curve."""
        return self._estimator.decays()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (), (self.settings, self._overhead, list(self.history))

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        settings, overhead, history = state
        Agent.__init__(self, **settings)
        self.overhead = overhead
        for batch, counts in history:
            self.ingest(batch, counts)

    @property
    def _known(self) -> Knowledge:
        return Knowledge(self._settings, self._estimator, self._overhead)


def check_readings(agent: Agent) -> None:
    """Raise InputError if the settings of `agent` need photon counts, and cannot take errors."""
    agent._estimator.check_readings()
