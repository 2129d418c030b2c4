"""The loop of `obe`, with NIST's optbayesexpt library keeping the cloud and choosing delays."""

import warnings
from typing import Any

import numpy as np

from ..errors import InputError
from ..physics import Array
from ..settings import Settings
from ._obe import CloudStrategy, decay


def _model(delays: Array, rates: Array, constants: object) -> tuple[Array, Array]:
    return decay(1, delays[0], rates), decay(-1, delays[1], rates)


class NistLibrary(CloudStrategy):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        try:
            from optbayesexpt import OptBayesExpt
        except ImportError:
            raise InputError(
                "strategy optbayesexpt needs NIST's library, which is not installed. It comes from "
                "https://github.com/usnistgov/optbayesexpt; strategy obe is the same method, "
                "built in"
            ) from None
        start = np.full((2, settings.particles), settings.rate_range[0])
        self._library: Any = OptBayesExpt(
            _model, (self.delays, self.delays), start, (), use_jit=False
        )
        self._library.rng = self.rng

    def restart(self, rates: Array) -> None:
        self._library.set_pdf(rates)
        self._library.parameters = self._library.particles

    def update(self, transition: int, delay: float, value: float, sigma: float) -> None:
        library = self._library
        predicted = decay(transition, np.array(delay), library.particles)
        # The library's likelihood underflows to all zeros far from the cloud.
        nearest = np.abs(predicted - value)[library.particle_weights > 1e-100].min()
        with warnings.catch_warnings():
            # It warns of a thinned-out cloud, which `design` notices and redraws.
            warnings.simplefilter("ignore", RuntimeWarning)
            try:
                library.pdf_update((None, value, max(sigma, nearest / 10)), (predicted,))
            except np.linalg.LinAlgError:  # one particle is left, and it has no covariance
                return
        # Its resampling knows no bounds.
        np.clip(library.particles, *self.settings.rate_range, out=library.particles)

    def moments(self) -> tuple[Array, Array]:
        mean = self._library.mean()
        offsets = self._library.particles - mean[:, None]
        return mean, np.sqrt(offsets**2 @ self._library.particle_weights)

    def choose(self, fixed_time: float) -> tuple[float, float]:
        library = self._library
        library.cost_estimate = lambda: np.sqrt(2 * library.allsettings.sum(axis=0) + fixed_time)
        plus, minus = library.opt_setting()
        return float(plus), float(minus)
