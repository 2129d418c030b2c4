"""One model fitted to the batches: its posterior, its check, and which batches to leave out."""

from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..options import AgentOptions
from ..physics import Array, Batch
from ._allowances import Allowed, fit_allowances
from ._models import Ionising, Model
from ._posterior import Box, Posterior, Zoom
from .checks._check import Check, Findings, residuals
from .checks._counts_table import Listings
from .checks._effects import Ionisation, fit_ionisation
from .checks._systematics import Systematics, find_systematics
from .likelihood._counts import CountsLikelihood, contrasts, merged_sums, polarity, weighted_pools
from .likelihood._cycle import Cycle, Pool
from .likelihood._history import History
from .likelihood._ratio import RatioLikelihood

_FEWEST_TO_JUDGE = 4  # batches; with fewer, nothing says which of them is the bad one
_MOST_LEFT_OUT = 5
#: With every parameter wider than this, a search to first order for systematic effects is idle.
_TOO_WIDE = 0.25
_GROSS = 300.0  # in chi-square


@dataclass(frozen=True)
class Verdict:
    """A model check of the first `batches` batches, and the posterior that it was made at."""

    batches: int
    left_out: frozenset[int]
    posterior: Posterior
    check: Findings
    systematics: Systematics


class _Attempt(NamedTuple):
    left_out: frozenset[int]
    posterior: Posterior
    check: Check


def as_fitted(model: Model, posterior: Posterior) -> Model:
    """The `model` with any allowances at the values that the `posterior` has for them."""
    return model.allowing(posterior.allowed.model.allowances) if posterior.allowed else model


class Fit:
    """The check always uses the counts; the posterior does unless `ratio` is given."""

    def __init__(
        self,
        model: Model,
        bounds: Array,
        options: AgentOptions,
        history: History,
        ratio: RatioLikelihood | None = None,
    ) -> None:
        self.model, self.history, self._ratio = model, history, ratio
        self._counts = CountsLikelihood(model)
        self._bounds, self._options = bounds, options
        self._zoom = Zoom(model, bounds, options.prior)
        self._stable, self._listings = model, Listings(model)
        #: What the model has been corrected for, and the error that this adds, over the scales.
        self.ionisation, self.correction_error = Ionisation(), np.zeros(len(bounds))

    def corrected(self, left_out: frozenset[int]) -> "Fit":
        """The same batches, fitted with the ionisation that their brightness shows."""
        rows, posterior = self._listings.rows(self.history, left_out), self.posterior(left_out)
        if rows.all_optical:
            return self
        fit, model = copy(self), as_fitted(self.model, posterior)
        fit.ionisation, _, fit.correction_error = fit_ionisation(rows, model, posterior.mode)
        fit.model = Ionising(self.model, fit.ionisation.rate)
        fit._zoom = Zoom(fit.model, self._bounds, self._options.prior)
        return fit

    def add(self, batch: Batch, counts: Array) -> None:
        self._counts.add(batch, counts, self.history.band(batch, counts))

    def pools(self, left_out: frozenset[int]) -> dict[Cycle, Pool]:
        pools = dict(self._counts.pools)
        for number in sorted(left_out):
            batch, counts = self.history[number]
            cycle, merge = self._counts.cycle_of(batch.shots, self.history.series_of(number).band)
            pools[cycle] = pools[cycle].plus(*merged_sums(-merge, batch, counts))
            if pools[cycle].readouts[0] < 0.5:
                del pools[cycle]
        return pools

    def posterior(
        self, left_out: frozenset[int], noise: float = 1.0, start: Box | None = None
    ) -> Posterior:
        evidence = self._ratio.evidence() if self._ratio else self._evidence(left_out, noise)
        if not (self.model.allowances.size and self.history):
            return self._zoom.posterior(evidence, start)
        allowed = self.allowed(self.model, self._zoom.posterior(evidence), left_out, noise)
        zoom = Zoom(allowed.model, self._bounds, self._options.prior)
        return zoom.posterior(evidence).allowing(allowed)

    def allowed(
        self, model: Model, start: Posterior, left_out: frozenset[int], noise: float
    ) -> Allowed:
        """The fit of the allowances of a `model`, from the mode of the posterior at the `start`."""
        return fit_allowances(self._evidence(left_out, noise), model, start.mode)

    def _evidence(self, left_out: frozenset[int], noise: float) -> list[tuple[Pool, float]]:
        pools = [*self.pools(left_out).values()]
        return [(pool, weight / noise) for pool, weight in weighted_pools(pools)]

    def _checked(self, left_out: frozenset[int]) -> _Attempt:
        posterior, pools = self.posterior(left_out), self.pools(left_out)
        point, model = posterior.mode, as_fitted(self.model, posterior)
        found = residuals(self.history, self._counts, pools, left_out, model, point)
        check = Check(found, len(point), self._options.false_alarms)
        return _Attempt(left_out, posterior, check)

    def judge(self) -> Verdict:
        """Check all the batches, leaving out the few that are at odds with all the others."""
        whole = attempt = self._checked(frozenset())
        batches = len(self.history)
        allowed = min(1 + batches // 20, _MOST_LEFT_OUT) * (batches >= _FEWEST_TO_JUDGE)
        while len(attempt.left_out) < allowed and (better := self._without_worst(attempt)):
            attempt = better
        # Batches after a change of rate look like outliers one by one.
        verdict = self._verdict(whole if attempt.check.changed_at is not None else attempt)
        # So does the one batch that shows a systematic effect best, unless it is grossly wrong.
        slight = whole.check.misfit - attempt.check.misfit < _GROSS
        if verdict.left_out and slight and verdict.systematics.named:
            return self._verdict(whole)
        return verdict

    def _verdict(self, attempt: _Attempt) -> Verdict:
        left_out, posterior, check = attempt
        found = Systematics()
        if min(posterior.sigma / posterior.mean) < _TOO_WIDE:
            shown = contrasts(self.pools(left_out).values()) if self.history.has_errors else {}
            rows = self._listings.rows(self.history, left_out, polarity(shown.values()))
            model = as_fitted(self._stable, posterior)
            found = find_systematics(
                rows, model, posterior, self.ionisation, check.noise, self._options
            )
        return Verdict(len(self.history), left_out, posterior, check.findings(), found)

    def _without_worst(self, attempt: _Attempt) -> _Attempt | None:
        trials = [
            (self._checked(attempt.left_out | {number}), limit)
            for number, limit in attempt.check.suspects().items()
        ]
        if not trials:
            return None
        trial, limit = min(trials, key=lambda pair: pair[0].check.misfit + pair[1])
        drop = attempt.check.misfit - trial.check.misfit
        # The one batch that exposes a wrong model must not be the one to go.
        exposes = attempt.check.rival_gain - trial.check.rival_gain > drop / 2
        condemned = drop > limit * max(1.0, trial.check.scatter)
        return trial if condemned and not (exposes and attempt.check.rival is not None) else None
