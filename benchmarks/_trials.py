"""Seeded trials on every core, and Markdown tables of their results."""

from loky import get_reusable_executor

from relax_bluesky.studies._measurement import PAPER, Trial, measure

PAPER_NOB = {"strategy": "nob", **PAPER}


def outcomes(trials: list[Trial]) -> list[dict]:
    found = list(get_reusable_executor().map(measure, trials, chunksize=4))
    assert all(outcome["reached"] for outcome in found), "a trial never reached its width"
    return found


def scores(trial: Trial, outcome: dict) -> list[float]:
    """Each parameter's (estimate - truth) / sigma."""
    truth = vars(trial.rates) | {"t1": 1 / (3 * trial.rates.gamma_plus), "stretch": 1.0}
    return [(mean - truth[name]) / sigma for name, (mean, sigma) in outcome["measured"].items()]


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    row(*cells)
    row(*["---"] * len(cells))
