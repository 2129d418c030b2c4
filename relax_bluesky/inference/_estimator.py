"""From batches of counts to a checked estimate."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..physics import Array, Batch
from ._check import Check, residuals
from ._counts import Contrast, CountsLikelihood, contrasts, weighted_pools
from ._cycle import Cycle, Pool
from ._decays import Decay, decays
from ._estimate import PARAMETERS, Estimate
from ._history import History
from ._models import Model, SingleRate
from ._posterior import Posterior, Zoom
from ._ratio import RatioLikelihood
from ._warnings import about_check, about_contrast, about_posterior, is_absent

LIKELIHOODS = ("counts", "ratio")
_FEWEST_TO_JUDGE = 4  # batches; with fewer, nothing says which of them is the bad one
_MOST_LEFT_OUT = 5


@dataclass(frozen=True)
class _Verdict:
    """A model check of the first `batches` batches, and the posterior that it was made at."""

    batches: int
    left_out: frozenset[int]
    posterior: Posterior
    check: Check


class Estimator:
    """Adding a batch costs almost nothing. The posterior and the check are computed on demand."""

    def __init__(
        self, model: Model, bounds: Array, prior: str, likelihood: str, dead_time: float
    ) -> None:
        self.model, self._dead_time = model, dead_time
        self.history = History()
        self._counts = CountsLikelihood(all_optical=isinstance(model, SingleRate))
        self._ratio = RatioLikelihood() if likelihood == "ratio" else None
        self._zoom = Zoom(model, bounds, prior)
        self._verdict: _Verdict | None = None

    def add(self, batch: Batch, counts: Array) -> None:
        if self._ratio:
            self._ratio.add(batch, counts)  # first, since it may refuse the batch
        self._counts.add(batch, counts)
        self.history.append(batch, counts)
        self._forget()

    def _forget(self) -> None:
        for name in ("posterior", "estimate", "contrasts"):
            vars(self).pop(name, None)

    @cached_property
    def posterior(self) -> Posterior:
        """The check takes time in proportion to the run's length, so it is redone only when the
        run has grown by a quarter, or the new batches moved the result or fit badly."""
        if not self.history:
            return self._zoom.posterior([])
        if (old := self._verdict) is not None:
            posterior = self._fit(old.left_out)
            moved = abs(posterior.mean - old.posterior.mean) > posterior.sigma
            worse = posterior.chi_square > old.posterior.chi_square + 10
            if len(self.history) < 1.25 * old.batches and not moved.any() and not worse:
                return self._widened(posterior, old)
        self._verdict = self._judge()
        return self._widened(self._verdict.posterior, self._verdict)

    def review(self) -> None:
        """Drop a check that the latest batches have not been through."""
        if self._verdict and self._verdict.batches < len(self.history):
            self._verdict = None
            self._forget()

    @cached_property
    def contrasts(self) -> dict[int, Contrast]:
        return contrasts(self._kept().values())

    @property
    def no_contrast(self) -> bool:
        return any(map(is_absent, self.contrasts.values()))

    @cached_property
    def estimate(self) -> Estimate:
        posterior, names = self.posterior, self.model.parameters
        values: dict[str, Any] = dict(zip(names, posterior.mean.tolist(), strict=True))
        values |= zip((PARAMETERS[n][0] for n in names), posterior.sigma.tolist(), strict=True)
        covariance = (posterior.covariance + posterior.covariance.T) / 2
        np.fill_diagonal(covariance, posterior.sigma**2)
        limits = dict(zip(names, posterior.quantiles([-0.9945, 0.9945, -1.96, 1.96]), strict=True))
        return Estimate(
            model=self.model.name,
            parameters=names,
            covariance=tuple(map(tuple, covariance.tolist())),
            interval_68={name: (float(row[0]), float(row[1])) for name, row in limits.items()},
            interval_95={name: (float(row[2]), float(row[3])) for name, row in limits.items()},
            gamma_dq_limit=self._verdict.check.gamma_dq_limit if self._verdict else None,
            warnings=tuple(self._warnings(posterior)),
            **values,
        )

    def decays(self) -> list[Decay]:
        terms = self.model.terms(self.posterior.mean[:, None])
        return decays(self._kept().values(), terms)

    def _warnings(self, posterior: Posterior) -> list[str]:
        if self._verdict is None:
            return ["no data yet: this is the prior"]
        if found := [*about_contrast(self.contrasts)]:
            return found  # the rest would describe noise
        check = self._verdict.check
        found += about_posterior(posterior, self.model, check, self._dead_time)
        found += about_check(check, self._verdict.left_out, rescaled=not self._ratio)
        if self._ratio:
            found += self._ratio.warnings(float(min(posterior.sigma / posterior.mean)))
        return found

    def _kept(self) -> dict[Cycle, Pool]:
        return self._pools(self._verdict.left_out if self._verdict else frozenset())

    def _pools(self, left_out: frozenset[int]) -> dict[Cycle, Pool]:
        pools = dict(self._counts.pools)
        for number in sorted(left_out):
            batch, counts = self.history[number]
            cycle, merge = self._counts.cycle_of(batch.shots)
            pools[cycle] = pools[cycle].plus(-merge @ counts, -merge @ batch.readouts)
            if pools[cycle].readouts[0] < 0.5:
                del pools[cycle]
        return pools

    def _fit(self, left_out: frozenset[int], noise: float = 1.0) -> Posterior:
        if self._ratio:
            return self._zoom.posterior(self._ratio.evidence())
        evidence = weighted_pools([*self._pools(left_out).values()])
        return self._zoom.posterior([(pool, weight / noise) for pool, weight in evidence])

    def _widened(self, posterior: Posterior, verdict: _Verdict) -> Posterior:
        noise = verdict.check.noise
        return posterior if noise == 1 else self._fit(verdict.left_out, noise)

    def _checked(self, left_out: frozenset[int]) -> _Verdict:
        posterior, pools = self._fit(left_out), self._pools(left_out)
        point = posterior.mode
        found = residuals(self.history, self._counts, pools, left_out, self.model, point)
        check = Check(found, len(point), self.model.rivals(point))
        return _Verdict(len(self.history), left_out, posterior, check)

    def _judge(self) -> _Verdict:
        """Check all the batches, leaving out the few that are at odds with all the others."""
        whole = verdict = self._checked(frozenset())
        batches = len(self.history)
        allowed = min(1 + batches // 20, _MOST_LEFT_OUT) * (batches >= _FEWEST_TO_JUDGE)
        while len(verdict.left_out) < allowed and (better := self._without_worst(verdict)):
            verdict = better
        # Batches after a change of rate look like outliers one by one.
        return whole if verdict.check.changed_at is not None else verdict

    def _without_worst(self, verdict: _Verdict) -> _Verdict | None:
        trials = [
            (self._checked(verdict.left_out | {number}), limit)
            for number, limit in verdict.check.suspects().items()
        ]
        if not trials:
            return None
        trial, limit = min(trials, key=lambda pair: pair[0].check.misfit + pair[1])
        drop = verdict.check.misfit - trial.check.misfit
        # The one batch that exposes a wrong model must not be the one to go.
        exposes = verdict.check.rival_gain - trial.check.rival_gain > drop / 2
        condemned = drop > limit * max(1.0, trial.check.scatter)
        return trial if condemned and not (exposes and verdict.check.rival_warning) else None
