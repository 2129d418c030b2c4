"""From batches of counts to a checked estimate."""

from functools import cached_property
from typing import Any

import numpy as np

from ..core.caveats import Caveat
from ..core.errors import InputError
from ..options import AgentOptions
from ..physics import Array, Batch, Shape, errors_of
from ._allowances import Allowed
from ._estimate import Estimate
from ._fit import Fit, Verdict, as_fitted
from ._models import Model, Timed
from ._posterior import Box, Posterior
from .checks._systematics import Systematics
from .checks._warnings import (
    ALL_OPTICAL,
    about_cause,
    about_check,
    about_contrast,
    about_posterior,
    about_shape,
    error_budget,
    is_absent,
)
from .likelihood._counts import Contrast, contrasts, polarity
from .likelihood._cycle import Cycle, Pool, relative_noise
from .likelihood._decays import Decay, decays
from .likelihood._history import History
from .likelihood._ratio import RatioLikelihood


class Estimator:
    """Adding a batch costs almost nothing. The posterior and the check are computed on demand."""

    def __init__(self, model: Model, bounds: Array, options: AgentOptions) -> None:
        self.model, self._options = model, options
        self.history = History()
        self._ratio = RatioLikelihood() if options.likelihood == "ratio" else None
        self._fits = [Fit(model, bounds, options, self.history, self._ratio)]
        self._modelled = 0.0 if self._ratio else options.deshelving + options.delay_offset
        if self._modelled:
            timed = Timed(model, options.deshelving, options.delay_offset)
            self._fits.append(Fit(timed, bounds, options, self.history))
        self._fit = self._fits[0]
        self._verdict: Verdict | None = None
        self._uncorrected: Array | None = None
        self._box: Box | None = None

    def add(self, batch: Batch, counts: Array) -> None:
        self._refuse_unsuited(errors_of(counts) is not None)
        if self._ratio:
            self._ratio.add(batch, counts)  # first, since it may refuse the batch
        for fit in self._fits:
            fit.add(batch, counts)
        self.history.append(batch, counts)
        self._forget()

    def _refuse_unsuited(self, has_errors: bool) -> None:
        if self.history and has_errors != self.history.has_errors:
            kinds = ("photon counts, without errors", "readings with errors")
            raise InputError(
                f"this batch has {kinds[has_errors]}, but the earlier ones have "
                f"{kinds[not has_errors]}: one measurement cannot mix the two"
            )
        if has_errors:
            self.check_readings()

    def check_readings(self) -> None:
        if self._ratio:
            raise InputError(
                "the ratio likelihood is for photon counts: for readings with errors, use "
                "likelihood counts"
            )
        if self._options.falling_brightness == "ionisation":
            raise InputError(
                "correcting for ionisation needs the brightness, which readings with errors do "
                "not give, as their offset is unknown: leave falling_brightness unset"
            )

    def _forget(self) -> None:
        for name in ("posterior", "estimate", "contrasts", "shape"):
            vars(self).pop(name, None)

    @cached_property
    def posterior(self) -> Posterior:
        """The check takes time in proportion to the run's length, so it is redone only when the
        run has grown by a third, or the new batches moved the result or fit badly."""
        if not self.history:
            return self._fit.posterior(frozenset())
        if (old := self._verdict) is not None:
            posterior = self._fit.posterior(old.left_out, start=self._box)
            self._box = posterior.box
            moved = abs(posterior.mean - old.posterior.mean) > posterior.sigma
            worse = posterior.chi_square > old.posterior.chi_square + 10
            if len(self.history) < 1.33 * old.batches and not moved.any() and not worse:
                return self._widened(posterior, old)
        self._fit = self._fit_needed()
        self._verdict = self._fit.judge()
        if self._options.falling_brightness == "ionisation":
            self._uncorrected = self._verdict.posterior.mean
            self._fit = self._fit.corrected(self._verdict.left_out)
            self._verdict = self._fit.judge()
        self._box = self._verdict.posterior.box
        return self._widened(self._verdict.posterior, self._verdict)

    def review(self) -> None:
        """Drop a check that the latest batches have not been through."""
        if self._verdict and self._verdict.batches < len(self.history):
            self._verdict = None
            self._forget()

    @cached_property
    def contrasts(self) -> dict[int, Contrast]:
        return contrasts(self._kept().values())

    @cached_property
    def shape(self) -> Allowed | None:
        """The fit of a free shape, if the model needs one; even if it insists on an exponential."""
        posterior, verdict = self.posterior, self._verdict
        if posterior.allowed or verdict is None or not self.model.needs_shape:
            return posterior.allowed
        free = self._fit.model.allowing(Shape().coefficients)
        return self._fit.allowed(free, posterior, verdict.left_out, verdict.check.noise)

    def relative_noise(self, delays: Array) -> Array | None:
        """A readout's measured variance at `delays`, over that at zero; None for photon counts."""
        return relative_noise(self._kept().values(), delays) if self.history.has_errors else None

    @property
    def no_contrast(self) -> bool:
        return any(map(is_absent, self.contrasts.values()))

    @cached_property
    def estimate(self) -> Estimate:
        posterior, names = self.posterior, self.model.parameters
        values: dict[str, Any] = dict(zip(names, posterior.mean.tolist(), strict=True))
        values |= zip((p.sigma for p in self.model.declared), posterior.sigma.tolist(), strict=True)
        covariance = (posterior.covariance + posterior.covariance.T) / 2
        np.fill_diagonal(covariance, posterior.sigma**2)
        if posterior.allowed:
            shape = Shape(posterior.allowed.model.allowances)
            values["shape_stretch"] = shape.stretch
            values["sigma_shape_stretch"] = shape.sigma_stretch(posterior.allowed.covariance)
        limits = dict(zip(names, posterior.quantiles([-0.9945, 0.9945, -1.96, 1.96]), strict=True))
        return Estimate(
            model=self.model.name,
            parameters=names,
            covariance=tuple(map(tuple, covariance.tolist())),
            interval_68={name: (float(row[0]), float(row[1])) for name, row in limits.items()},
            interval_95={name: (float(row[2]), float(row[3])) for name, row in limits.items()},
            gamma_dq_limit=self.systematics.gamma_dq_limit,
            budget=self._budget(posterior),
            warnings=tuple(self._warnings(posterior)),
            **values,
        )

    @property
    def systematics(self) -> Systematics:
        """What the last check found."""
        return self._verdict.systematics if self._verdict else Systematics()

    @property
    def unsure_ionisation(self) -> float | None:
        """The rate that is corrected for, if its error is a sizeable part of the result's."""
        if not self._fit.ionisation.rate:
            return None
        widths = self.posterior.sigma / self.model.scales(self.posterior.mean)
        unsure = (self._fit.correction_error > 0.3 * widths).any()
        return self._fit.ionisation.rate if unsure else None

    def _budget(self, posterior: Posterior) -> tuple[dict[str, Any], ...]:
        if self._verdict is None or not all(c.seen for c in self.contrasts.values()):
            return ()
        return error_budget(self.model, posterior, self.systematics, self._uncorrected)

    def decays(self) -> list[Decay]:
        terms = as_fitted(self._fit.model, self.posterior).terms(self.posterior.mean[:, None])
        return decays(self._kept().values(), terms, polarity(self.contrasts.values()))

    def _warnings(self, posterior: Posterior) -> list[Caveat]:
        if self._verdict is None:
            return [Caveat("no-data", "no data yet: this is the prior")]
        if found := [*about_contrast(self.contrasts)]:
            return found  # the rest would describe noise
        check, named = self._verdict.check, self.systematics.named
        dead_time = self._options.dead_time
        found += about_posterior(posterior, self.model, check, dead_time, self._modelled)
        optical, has_errors = 0 in self.contrasts, self.history.has_errors
        found += [about_cause(each, self.model, posterior, optical, has_errors) for each in named]
        found += about_check(check, self._verdict.left_out, named, not self._ratio, has_errors)
        if self.shape and "not-exponential" not in {each.code for each in found}:
            doubts = [*about_shape(self.shape, posterior, optical)]
            # Where the delays are the cause, more of the same data would not help.
            found = [each for each in found if each.code != "undetermined" or not doubts] + doubts
        if optical:
            found.append(ALL_OPTICAL)
        if self._ratio:
            found += self._ratio.warnings(float(min(posterior.sigma / posterior.mean)))
        return found

    def _kept(self) -> dict[Cycle, Pool]:
        return self._fit.pools(self._verdict.left_out if self._verdict else frozenset())

    def _fit_needed(self) -> Fit:
        """The paper's model, which is the quicker, until the timing would shift its result by a
        tenth of the error bar."""
        if not self._modelled:
            return self._fits[0]
        ideal = self._fits[0].posterior(frozenset())
        slip = self.model.rates(ideal.mode).max() * self._modelled
        return self._fits[-1] if 7 * slip > min(ideal.sigma / ideal.mean) else self._fits[0]

    def _widened(self, posterior: Posterior, verdict: Verdict) -> Posterior:
        noise = verdict.check.noise
        if noise != 1:
            posterior = self._fit.posterior(verdict.left_out, noise)
        if self._fit.correction_error.any():
            added = self._fit.correction_error * self.model.scales(posterior.mean)
            posterior = posterior.widened(np.hypot(1, np.minimum(added / posterior.sigma, 3)))
        return posterior
