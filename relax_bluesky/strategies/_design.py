"""Optimal design: how often to play each shot, for the least lab time to a precision.

Baselines and amplitudes are unknowns beside the rates, exactly as in the counts likelihood, so
every design is drift-proof. If shot s is played n_s times a second, the information per second is

    I = sum over s of n_s g_s g_s^T

where g_s is the gradient of the shot's counts, less its mean over the shots that share a baseline.
Where the noise is measured, each g_s is also divided by the noise at its delay.

With I the Fisher information per second, the Cramer-Rao bound on variance times lab time is

    cost = sum over the parameters p of weight_p (I^-1)_pp

It is convex in how often each shot is played. The multiplicative algorithm descends it: play more
of each shot whose next second would lower the cost more than the average second does.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..inference import Model
from ..physics import OPTICAL, Array, Shot, incidence, integrated, tilt_incidence, transfers
from ._strategy import drivable

#: Typical amplitudes over K, for a pulse error of 5 %. The best design barely depends on them.
TYPICAL_AMPLITUDES = (0.95, 0.95, 0.9025, 0.9025, 0.9025, 1.0)


@dataclass(frozen=True)
class Candidates:
    """Each array has one entry, or one row, for each shot."""

    signals: Array  # index into the problem's signals
    delays: Array
    turns: Array  # which of the cycles that are played in turn it belongs to
    seconds: Array
    #: The columns are the model's parameters, its allowances, the amplitudes, and last the rival.
    gradients: Array
    baselines: Array  # [baseline, shot]: 1 where the shot has that baseline
    #: By how much more the shot leaves the spin in +1 than in -1.
    tilts: Array
    parameters: int
    #: The variance of one readout, if it is not the same for all.
    variances: Array | None = None
    #: The information that the prior gives on each allowance, for each second that is played.
    priors: Array = field(default_factory=lambda: np.zeros(0))

    def fisher_information(self, per_second: Array) -> tuple[Array, Array]:
        """I and g, as defined above. `per_second` may hold several designs."""
        weights = self.baselines * per_second
        if self.variances is not None:
            weights = weights / self.variances
        means = (weights @ self.gradients) / (weights.sum(axis=-1, keepdims=True) + 1e-300)
        net_gradients = self.gradients - self.baselines.T @ means
        if self.variances is not None:
            net_gradients /= np.sqrt(self.variances)[:, None]
        information = (net_gradients.mT * per_second) @ net_gradients
        # Amplitudes that no shot shows must not make it singular.
        diagonal = np.einsum("...pp->...p", information)
        diagonal += 1e-10 * diagonal.max() + 1e-200
        diagonal[..., self.parameters : self.parameters + len(self.priors)] += self.priors
        return information, net_gradients


@dataclass(frozen=True)
class Problem:
    """What is fixed while the delays and repeats vary."""

    model: Model
    point: Array
    signals: Sequence[str]
    turns: Sequence[Sequence[int]]
    shot_overhead: float
    amplitudes: tuple[float, ...] = TYPICAL_AMPLITUDES
    #: The codes of two explanations to tell apart, in place of the model and its first rival.
    doubt: tuple[str, ...] = ()
    #: From delays to the relative variance of a readout there, or to None if it is not measured.
    noise: Callable[[Array], Array | None] = lambda delays: None
    #: The seconds that will be played, times the signal squared over the variance of a readout.
    #: The more they will tell, the less the prior of the model's allowances counts.
    reach: float = 1.0

    def useful_delays(self, limits: tuple[float, float], spacing: float) -> Array:
        """Delays a factor `spacing` apart, over all that could be best within `limits`."""
        fastest = self.model.fastest_rate(self.point)
        slowest = self.model.rates(self.point).min()
        shortest, longest = np.clip([0.04 / fastest, 2.0 / slowest], *limits)
        count = 1 + int(np.log(longest / shortest) / np.log(spacing))
        return np.geomspace(shortest, longest, count)

    def candidates(self, delays: Array) -> Candidates:
        """Every signal that can be played, at zero delay and at each of `delays`."""
        delays = np.concatenate([[0.0], delays])
        playable = [
            (turn, index)
            for turn, transitions in enumerate(self.turns)
            for index, signal in enumerate(self.signals)
            if drivable(signal, transitions)
        ]
        turn, signal = np.repeat(playable, len(delays), axis=0).T
        delay = np.tile(np.arange(len(delays)), len(playable))

        kinds = [Shot.of(name, 0.0) for name in self.signals]
        enters = incidence(kinds)[:, signal]
        prepare, read = np.array([(kind.prepare, kind.read) for kind in kinds])[signal].T
        terms, slopes = self.model.slopes(self.point, delays, allowances=True)
        ends = transfers(terms[:, delay], prepare, read)[:, 1]
        all_optical = not enters.any()
        enters[OPTICAL] = all_optical
        baseline = np.zeros_like(delay) if all_optical else turn * len(delays) + delay
        gradients = self._gradients(terms, slopes, enters, read, delays, delay)
        if len(self.turns) > 1 and "0+" in self.signals:
            tilt = (tilt_incidence(kinds)[:, signal] * terms[:, delay]).sum(axis=0)
            each_turn = tilt[:, None] * np.equal.outer(turn, range(len(self.turns)))
            gradients = np.c_[gradients[:, :-1], each_turn, gradients[:, -1]]
        # However quick the rig, a zero-delay shot is not worth repeating without limit.
        overhead = max(self.shot_overhead, 1e-3 * delays[1])
        return Candidates(
            signals=signal,
            delays=delays[delay],
            turns=turn,
            seconds=delays[delay] + overhead,
            gradients=gradients,
            baselines=np.equal.outer(np.arange(baseline.max() + 1), baseline).astype(float),
            tilts=ends[:, 2] - ends[:, 0],
            parameters=len(self.point),
            variances=self.noise(delays[delay]),
            priors=np.full(len(self.model.allowances), 1 / self.reach),
        )

    def _gradients(
        self, terms: Array, slopes: Array, enters: Array, read: Array, delays: Array, delay: Array
    ) -> Array:
        """For shots at `delays[delay]`, into which each term `enters` so many times."""
        rivals = self.model.rivals(self.point)
        to_rival = rivals[0].terms(delays) - terms[..., None] if rivals else 0 * slopes[..., :1]
        changes = np.concatenate([slopes, to_rival], axis=-1)[:, delay]
        by_rate = np.einsum("k,ks,ksp->sp", self.amplitudes, enters, changes)
        slowest = self.model.rates(self.point).min()
        if self.doubt:
            # Ionisation and leaked light both make every difference fade.
            signal = 1.0 if enters[OPTICAL].all() else self.amplitudes @ (enters * terms[:, delay])
            fades = "" in self.doubt or "light-leak" not in self.doubt
            by_rate[:, -1] = -slowest * delays[delay] * signal * fades
        if "light-leak" in self.doubt:
            # Only leaked light also polarises the spin again, which a read pulse shows.
            areas = integrated(self.model.terms(self.point[:, None]), delays)[:2, delay]
            by_rate[:, -1] += slowest * (np.equal.outer([1, -1], read) * areas).sum(axis=0)
        by_amplitude = (enters * terms[:, delay])[enters.any(axis=1)].T
        return np.concatenate([by_rate[:, :-1], by_amplitude, by_rate[:, -1:]], axis=1)


@dataclass(frozen=True)
class Design:
    """How many times a second to play each candidate, and what that achieves."""

    per_second: Array
    cost: float
    #: The chi-square that the rival would add, in the time that makes the weighted variance 1.
    rival_chi_square: float


def improving_designs(
    shots: Candidates, weights: Array, check_weights: Iterable[float]
) -> Iterator[Design]:
    """Each step lowers log(cost) - w log(information on the rival), for the next w."""
    per_second, own = 1 / shots.seconds, shots.parameters
    for step, check_weight in enumerate(check_weights):
        per_second = per_second / (per_second @ shots.seconds)
        information, gradients = shots.fisher_information(per_second)
        covariance = np.linalg.inv(information[:-1, :-1])
        cost = covariance.diagonal()[:own] @ weights
        # How much one more of each shot would lower log(cost).
        gain = (gradients[:, :-1] @ covariance[:, :own]) ** 2 @ (weights / cost)
        on_rival = 0.0
        if check_weight:
            # Only what the parameters and amplitudes cannot imitate exposes the rival.
            imitation = covariance @ information[:-1, -1]
            on_rival = information[-1, -1] - imitation @ information[:-1, -1]
            unexplained = gradients[:, -1] - gradients[:, :-1] @ imitation
            gain += check_weight / on_rival * unexplained**2
        yield Design(per_second, float(cost), float(on_rival * cost))
        # A power of 1/2 never overshoots; larger ones converge sooner.
        power = 0.9 if step % 3 else 0.68
        per_second = per_second * (gain / shots.seconds + 1e-12) ** power


def best_design(shots: Candidates, weights: Array, steps: int, check_weight: float = 0.0) -> Design:
    """The design after so many `steps`."""
    *_, last = improving_designs(shots, weights, [check_weight] * steps)
    return last


def judge_cycles(shots: Candidates, repeats: Array, weights: Array) -> tuple[Array, Array]:
    """The `cost` and the `rival_chi_square`, as in `Design`, of each row of `repeats`."""
    per_second = repeats / (repeats @ shots.seconds)[:, None]
    information, _ = shots.fisher_information(per_second[:, None])
    variances = np.linalg.inv(information[:, :-1, :-1]).diagonal(axis1=1, axis2=2)
    cost = variances[:, : shots.parameters] @ weights
    rival_variance = np.linalg.inv(information)[:, -1, -1]
    return cost, cost / rival_variance


#: How many rounds a balanced cycle may have: each delay's signals are mixed in so many parts.
_ROUNDS = (4, 6, 8, 12)
#: A delay with fewer slots cannot have the same past as the others.
_LEAST_SLOTS = 2
#: A shot is dropped if it is this much rarer than the commonest at its delay. Each is tried.
_RARE = (0.02, 0.15)


def main_delays(shots: Candidates, per_second: Array, most: int) -> Array:
    """At most `most` delays, around which the design's time is gathered.

    This is Ward's clustering of log(delay): join the two neighbours whose joining changes least.
    """
    delayed = shots.delays > 0
    logs, place = np.unique(np.log(shots.delays[delayed]), return_inverse=True)
    time_shares = np.full((len(logs), shots.signals.max() + 1), 1e-12)  # [delay, signal]
    np.add.at(time_shares, (place, shots.signals[delayed]), (per_second * shots.seconds)[delayed])
    centres, masses, mixes = logs.tolist(), time_shares.sum(axis=1).tolist(), list(time_shares)
    while len(centres) > 1:
        neighbours = zip(centres, centres[1:], masses, masses[1:], strict=False)
        losses = [(b - a) ** 2 * m * n / (m + n) for a, b, m, n in neighbours]
        i = losses.index(min(losses))
        if len(centres) <= most and losses[i] > 2e-3:
            # Neighbours that play the same signals are one broad optimum, not two.
            overlap = np.minimum(mixes[i] / masses[i], mixes[i + 1] / masses[i + 1]).sum()
            if centres[i + 1] - centres[i] > (1.0 if overlap > 0.7 else 0.68):
                break
        mass = masses[i] + masses[i + 1]
        centres[i : i + 2] = [(centres[i] * masses[i] + centres[i + 1] * masses[i + 1]) / mass]
        masses[i : i + 2] = [mass]
        mixes[i : i + 2] = [mixes[i] + mixes[i + 1]]
    return np.exp(centres)


def with_every_delay(shots: Candidates, per_second: Array, least: float) -> Array:
    """The design, with at least this share of the time at each delay but zero."""
    _, place = np.unique(shots.delays, return_inverse=True)
    shares = np.bincount(place, per_second * shots.seconds)
    return per_second * np.r_[1.0, np.maximum(least / shares[1:], 1.0)][place]


def whole_repeats(shots: Candidates, per_second: Array, most_shots: int, longest: float) -> Array:
    """Cycles that approximate a design within both limits, as repeats indexed [cycle, shot].

    Each shot's repeats are its delay's slots times its parts of the rounds, so that the cycle can
    be played in a balanced order. If none of those fits, each shot is played once.
    """
    _, group = np.unique(shots.delays + 1j * shots.turns, return_inverse=True)
    balanced, plain = [], []
    for rare in _RARE:
        kept = _worth_playing(shots, per_second, rare)
        while kept.sum() > most_shots:
            time_shares = np.where(kept & (shots.delays > 0), per_second * shots.seconds, np.inf)
            kept[time_shares.argmin()] = False
            kept &= _worth_playing(shots, per_second * kept, rare)
        plain.append(kept)
        wanted = per_second * kept
        members = [np.flatnonzero(kept & (group == each)) for each in np.unique(group[kept])]
        totals = [float(wanted[rows].sum()) for rows in members]
        size = min(most_shots, 0.7 * longest * wanted.sum() / (wanted @ shots.seconds))
        for rounds in _ROUNDS:
            slots = int(size / rounds)
            if rounds < max(map(len, members)) or slots < len(members):
                continue
            repeats = np.zeros(len(kept), dtype=int)
            least = _LEAST_SLOTS if slots >= 10 * len(members) else 1
            for rows, count in zip(members, _apportioned(totals, slots, least), strict=True):
                repeats[rows] = count * np.array(_apportioned(wanted[rows].tolist(), rounds, 1))
            if repeats @ shots.seconds <= longest:
                balanced += [repeats, *_less_tilted(shots, repeats, members[0], rounds)]
    return np.array(balanced or plain, dtype=int)


def _less_tilted(shots: Candidates, repeats: Array, references: Array, rounds: int) -> list[Array]:
    """Cycles with a part or two of the zero-delay shots given to one that evens out +1 and -1."""
    part, tilt = repeats[references].sum() // rounds, repeats @ shots.tilts
    taker = references[(shots.tilts[references] * tilt).argmin()]
    if shots.tilts[taker] * tilt >= 0 or abs(tilt) < 0.4 * part:
        return []
    cycles = []
    for giver in references[(repeats[references] > part) & (references != taker)]:
        moved = repeats.copy()
        moved[[giver, taker]] += -part, part
        cycles.append(moved)
    # Only the first is taken further, to keep their number small.
    further = cycles and abs(cycles[0] @ shots.tilts) < abs(tilt)
    return cycles + (_less_tilted(shots, cycles[0], references, rounds) if further else [])


def _apportioned(wanted: list[float], total: int, least: int) -> list[int]:
    """Whole numbers of at least `least`, near the proportions `wanted`, that sum to `total`."""
    ideal = [each * total / sum(wanted) for each in wanted]
    whole = [max(round(each), least) for each in ideal]
    while excess := sum(whole) - total:
        step = -1 if excess > 0 else 1
        # A variance goes as ideal^2 / whole.
        gains = [
            step * x**2 / (n * (n + step)) if n + step >= least else -np.inf
            for x, n in zip(ideal, whole, strict=True)
        ]
        whole[gains.index(max(gains))] += step
    return whole


def _worth_playing(shots: Candidates, per_second: Array, rare: float) -> Array:
    """The delayed shots that carry the design, and the zero-delay shots that they need."""
    delayed = shots.delays > 0
    together = np.equal.outer(shots.delays, shots.delays) & np.equal.outer(shots.turns, shots.turns)
    time_at_delay = together @ (per_second * shots.seconds * delayed)
    kept = delayed & (per_second > rare * (together * per_second).max(axis=1))
    kept &= time_at_delay > 0.003 * time_at_delay.max()
    if len(shots.baselines) > 1:  # a shot alone at its delay measures only its own baseline
        kept &= (together & kept).sum(axis=1) > 1
    if not kept.any():  # no delay within the limits says anything
        busiest = shots.delays[time_at_delay.argmax()]
        kept = delayed & (shots.delays == busiest) & (shots.signals < 3)
    shows = shots.gradients[:, shots.parameters + len(shots.priors) : -1] != 0  # [shot, amplitude]
    for turn in set(shots.turns[kept].tolist()):
        in_turn = shots.turns == turn
        unused = ~shows[kept & in_turn].any(axis=0)
        kept |= ~delayed & in_turn & ~shows[:, unused].any(axis=1)
    return kept
