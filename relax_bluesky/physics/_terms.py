"""The measurement model in the form that makes drift harmless, in closed form.

With K = f0 C (3 alpha - 1) / 2 and q = 1 - eta (0 for no pulse), a shot that prepares i and reads
j gives, per readout,

    base(t) + K q_i u_i(t) + K q_j u_j(t) + K q_i q_j v_ij(t)
    u_i = p_i0 - p_00        v_ij = p_ij - p_i0 - p_0j + p_00

The *terms* u and v depend on the rates alone. All that drifts is in the baseline and in each
term's *amplitude*, and the counts are linear in those.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ._shots import Array, Shot

#: From delays to an array indexed [term, delay, set of rates].
Terms = Callable[[Array], Array]

#: The terms, in order. The last, p_00 - 1/3, is the decay that shots without pulses see.
U_PLUS, U_MINUS, V_PLUS, V_MINUS, V_CROSS, OPTICAL = range(6)
_AT_ZERO = np.array([-1, -1, 2, 2, 1, 2 / 3])[:, None]
#: For a pulse on -1, on none and on +1: where it takes the states -1, 0 and +1.
_SWAPS = np.array([[1, 0, 2], [0, 1, 2], [0, 2, 1]])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2  # from 0 to 1


def incidence(shots: Sequence[Shot]) -> Array:
    """How many times each term enters each shot, indexed [term, shot].

    `OPTICAL` is left at zero: wherever each delay has its own baseline, it is part of that.
    """
    table = np.zeros((len(_AT_ZERO), len(shots)))
    for column, shot in zip(table.T, shots, strict=True):
        states = (shot.prepare, shot.read)
        column[U_PLUS], column[U_MINUS] = states.count(1), states.count(-1)
        column[V_PLUS], column[V_MINUS] = states == (1, 1), states == (-1, -1)
        column[V_CROSS] = shot.prepare * shot.read == -1
    return table


def tilt_incidence(shots: Sequence[Shot]) -> Array:
    """As `incidence`, for one more amplitude: that of +1 and -1 starting unequally filled.

    A laser that leaves some of the last spin does that, if the shots end more often in one than
    in the other. A read pulse on j then sees u_j + v_jj - v_+- too.
    """
    table = np.zeros((len(_AT_ZERO), len(shots)))
    reads = np.equal.outer([1, -1], [shot.read for shot in shots])
    table[[U_PLUS, U_MINUS]] = table[[V_PLUS, V_MINUS]] = reads
    table[V_CROSS] = -reads.sum(axis=0)
    return table


def measures_tilt(shots: Sequence[Shot]) -> bool:
    """Whether a cycle cannot even out +1 and -1, and has the shots to measure that instead."""
    signals = {shot.signal for shot in shots}
    shortest = min(shot.delay for shot in shots)
    lone_read = any(shot.read and not shot.prepare and shot.delay > shortest for shot in shots)
    return lone_read and any(signals == {"00", s + "0", "0" + s, s + s} for s in "+-")


def with_timing(terms: Terms, deshelving: float, delay_offset: float) -> Terms:
    """The terms when the spin also relaxes outside the delay, and two more for read pulses.

    Time between the pulses adds `delay_offset` to every delay. Relaxation for `deshelving` before
    the first pulse only shrinks the amplitudes, except that it leaves +1 and -1 unequally filled:
    a read pulse sees that, as u(t + deshelving) in place of u(t).
    """
    before = -terms(np.array([deshelving]))[:2] + 1e-12

    def timed(delays: Array) -> Array:
        read = terms(delays + delay_offset + deshelving)[:2] / before
        return np.concatenate([terms(delays + delay_offset), read])

    return timed


def timed_incidence(shots: Sequence[Shot]) -> Array:
    """As `incidence`, for `with_timing`. Term k + 6 shares the amplitude of term k."""
    table = incidence(shots)
    reads = np.equal.outer([1, -1], [shot.read for shot in shots])
    table[:2] -= reads
    return np.concatenate([table, reads])


def integrated(terms: Terms, delays: Array) -> Array:
    """The integral of each term from zero to each delay, for terms at one set of rates."""
    # Gauss-Legendre in the cube root of time, which resolves a fast decay beside a slow one.
    values = terms(np.outer(delays, _NODES**3).ravel())
    return values.reshape(-1, len(delays), len(_NODES)) @ (3 * _NODES**2 * _WEIGHTS) * delays


def transfers(terms: Array, prepare: Array, read: Array) -> Array:
    """For perfect pulses: the chance that each shot takes state i to state j.

    `terms` is indexed [term, shot], and the result [shot, i + 1, j + 1].
    """
    u = np.stack([terms[U_MINUS], 0 * terms[0], terms[U_PLUS]], axis=1)
    p = u[:, :, None] + u[:, None, :] + (terms[OPTICAL] + 1 / 3)[:, None, None]
    p[:, [0, 2, 0, 2], [0, 2, 2, 0]] += terms[[V_MINUS, V_PLUS, V_CROSS, V_CROSS]].T
    shots = np.arange(len(p))[:, None, None]
    return p[shots, _SWAPS[prepare + 1][:, :, None], _SWAPS[read + 1][:, None, :]]


def rate_terms(plus: Array, minus: Array, dq: Array | float = 0.0) -> Terms:
    """The terms for many sets of rates at once.

    Each is a sum of two exponentials with the paper's beta_+ and beta_-, so its value and its
    slope at zero delay fix it. This form stays exact as the two betas meet.
    """
    both = plus + minus
    gap = np.sqrt(2 * ((plus - minus) ** 2 + (plus - dq) ** 2 + (minus - dq) ** 2)) + 1e-12 * both
    slow = 3 * (plus * minus + both * dq) / (both + dq + gap / 2)
    fall = np.array(
        [
            -plus - both,
            -minus - both,
            3 * plus + both + dq,
            3 * minus + both + dq,
            2 * both - dq,
            both,
        ]
    )
    fast_share = ((fall - slow * _AT_ZERO) / gap)[:, None]

    def terms(delays: Array) -> Array:
        time = -delays[:, None]
        values = fast_share * np.expm1(time * gap)
        values += _AT_ZERO[:, None]
        values *= np.exp(time * slow)
        return values

    return terms


_OF_POPULATION = np.array([-1, -1, 1.5, 1.5, 1.5, 2 / 3])[:, None, None]
_OF_IMBALANCE = np.array([0, 0, 0.5, 0.5, -0.5, 0])[:, None, None]


def shaped_terms(t1: Array, decay: Callable[[Array], Array]) -> Terms:
    """The terms for two equal rates 1 / (3 T1), with any `decay` of the delay over T1.

    An imbalance between +1 and -1 decays three times more slowly than the population of 0.
    """

    def terms(delays: Array) -> Array:
        ages = delays[:, None] / t1
        return _OF_POPULATION * decay(ages) + _OF_IMBALANCE * decay(ages / 3)

    return terms


def t1_terms(t1: Array, stretch: Array | float = 1.0) -> Terms:
    """The same for one exponential, with this `stretch` exponent."""
    return shaped_terms(t1, lambda ages: np.exp(-(ages**stretch)))
