"""Whether the draws speak for the answer, where they were not made for this feasible set."""

from collections.abc import Iterator

import numpy as np

from als_cvx.arrays import Array, Indices, evenly
from als_cvx.results.advice import MOST_NAMED
from als_cvx.results.findings import Findings
from als_cvx.task.dataset import Dataset
from als_cvx.task.ties import EXACT, SOLVER_ERROR, rounding, sizes

MOST_NUMBERS = 5_000_000  # of the draws' points that are looked at
# Times the largest leverage of a draw. Far beyond, the draws may have varied only by rounding.
BEYOND, FAR_BEYOND = 1.25, 100
INVOLVED = 0.2  # of a direction's largest entry, from which a decision is named in it
UNSUPPORTED = (
    "No draw speaks for this decision: it changes {} in a way that the draws never did. It and "
    "its value are guesses, so there is no interval. Make new draws before you rely on it."
)
EXTRAPOLATED = (
    "This decision lies beyond the draws, chiefly in {}, so its value rests on the fitted curve. "
    "Make new draws before you rely on it."
)
UNTRIED = (
    "The draws never varied {}, so nothing shows whether a change would pay, and the ranges for "
    "the best are guesses. Make new draws to find out."
)


def on_support(findings: Findings) -> tuple[list[str], bool]:
    """Any note, and whether the answer lies along a direction in which the draws never varied."""
    names, notes = findings.compiled.model.decisions.entry_names(), []
    for dataset in findings.task.datasets:
        replanned = dataset.oracle == "adaptive" and not findings.draws
        if not (replanned or len(dataset.inputs) > len(dataset.free)):
            continue
        points, answer = dataset.draws.points, findings.answer[dataset.inputs]
        unit = findings.compiled.feasible.units(findings.answer)[dataset.inputs]
        for own in _fitted_together(dataset):
            rows = points[evenly(len(points), MOST_NUMBERS // len(own))][:, own]
            unseen, beyond = _departures(rows, answer[own], unit[own])
            shares = np.abs(unseen if unseen.any() else beyond)
            listed = _listed(names, dataset.inputs[own][shares > INVOLVED * shares.max()])
            if unseen.any():
                return [UNSUPPORTED.format(listed)], True
            if beyond.any():
                notes.append(EXTRAPOLATED.format(listed))
        still = np.ptp(points[:, : len(unit)], axis=0) <= SOLVER_ERROR * np.abs(answer)
        untried = np.intersect1d(dataset.inputs[still], dataset.free)
        if replanned and len(untried):
            notes.append(UNTRIED.format(_listed(names, untried)))
    return notes[:1], False


def _listed(names: list[str], involved: Indices) -> str:
    listed = ", ".join(names[j] for j in involved[:MOST_NAMED])
    return listed + (" and others" if len(involved) > MOST_NAMED else "")


def _fitted_together(dataset: Dataset) -> Iterator[Indices]:
    """The places among the inputs of each set that some outcome is fitted on."""
    every = np.ones((1, len(dataset.inputs)), bool)
    sets = every if dataset.signs is None else np.unique(dataset.signs != 0, axis=0)
    return (np.flatnonzero(one) for one in sets if one.any())


def _departures(points: Array, answer: Array, unit: Array) -> tuple[Array, Array]:
    """How `answer` leaves the span of the `points`, and how it leaves their extent within that.

    Each is a direction, which is zero if it does not.
    """
    size = sizes(np.vstack([points, answer]), unit)
    size = np.where(size > 0, size, 1)
    middle = points.mean(axis=0)
    offset = (answer - middle) / size
    scores, spreads, axes = np.linalg.svd((points - middle) / size, full_matrices=False)
    varied = spreads > SOLVER_ERROR * np.sqrt(len(points))
    along = axes[varied] @ offset
    unseen = offset - along @ axes[varied]
    standard = along / spreads[varied]
    leverage, largest = standard @ standard, (scores[:, varied] ** 2).sum(axis=1).max()
    beyond = (standard / spreads[varied]) @ axes[varied]
    if leverage > FAR_BEYOND * largest:
        return beyond, beyond
    is_unseen = (np.abs(unseen) * size > rounding(points, unit) + EXACT * unit).any()
    return unseen * is_unseen, beyond * (leverage > BEYOND * largest)
