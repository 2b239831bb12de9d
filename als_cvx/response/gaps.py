"""Draws that lack some of their outcomes.

A missing value has no weight in a fit. Only the scenarios need whole rows, so afterwards it borrows
the residual of a draw that has it, by predictive mean matching.
"""

import numpy as np

from als_cvx.arrays import Array, Mask, integral


def patterns(outcomes: Array) -> Mask:
    """Which draws have an outcome: a row for each way in which the outcomes differ in that."""
    seen = ~np.isnan(outcomes)
    return np.ones((1, len(seen)), bool) if seen.all() else np.unique(seen.T, axis=0)


def with_stand_ins(outcomes: Array) -> Array:
    """Each outcome's own values fill its gaps, so that it keeps its range and its kind."""
    missing = np.isnan(outcomes)
    if not missing.any():
        return outcomes
    filled = outcomes.copy()
    for column, gaps in zip(filled.T, missing.T, strict=True):
        column[gaps] = np.resize(column[~gaps], gaps.sum())
    return filled


def borrowed(noise: Array, seen: Mask) -> Array:
    """`noise`, with each entry that was not `seen` taken from one that was.

    Both kinds are ranked by what the other outcomes predict, and matched rank for rank. That keeps
    each outcome's distribution, and most of how the outcomes go together.
    """
    if seen.all():
        return noise
    known, filled = np.where(seen, noise, 0), noise.copy()
    for column in np.flatnonzero(~seen.all(axis=0)):
        own, others = seen[:, column], np.delete(known, column, axis=1)
        predicted = others @ np.linalg.lstsq(others[own], known[own, column])[0]
        order = np.argsort(predicted, kind="stable")
        donors, gaps = order[own[order]], order[~own[order]]
        ranks = ((np.arange(len(gaps)) + 0.5) * len(donors) / len(gaps)).astype(int)
        filled[gaps, column] = noise[donors[ranks], column]
    return filled


def completed(outcomes: Array, seen: Mask, guesses: Array) -> Array:
    """`outcomes` with `guesses` in the gaps, kept whole or positive like the seen ones."""
    counts = guesses.round().clip(outcomes.min(axis=0), outcomes.max(axis=0))
    least = np.where((outcomes >= 0).all(axis=0), outcomes.min(axis=0), -np.inf)
    return np.where(
        seen, outcomes, np.where(integral(outcomes), counts, np.maximum(guesses, least))
    )
