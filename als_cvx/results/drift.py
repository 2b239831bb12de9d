"""The notes on draws that are not like the present: a level that moved, or stale earlier data."""

import numpy as np
from scipy import special, stats

from als_cvx.arrays import Array, evenly
from als_cvx.modeling.model import Model
from als_cvx.response.belief import Belief
from als_cvx.response.posterior import Posterior
from als_cvx.task.dataset import EARLIER, INHERITED, TIME, Dataset

SIGNIFICANCE = 0.005  # over all of a source's outcomes and compared draws together
COMPARED_DRAWS, SAMPLES = 8, 100
ROUNDING = 1e-3  # of an outcome's range: with no noise, even less would be significant
LEAST_OVERLAP = 0.1  # of the spread in time or kind, that the decisions must leave unexplained
DRIFT = (
    "{} has drifted between batches: at the same decision it was once about {} {} than now. The "
    "decision, its value and the improvement are for the time of the last batch."
)
JUMPS = (
    "{} moves from batch to batch by more than its noise. The decision, its value and the "
    "improvement leave out any one batch's own jump."
)
STALE = (
    "The earlier data differs from the fresher draws: at the same decision its {} is up to about "
    "{} {}. The decision and the report follow the fresher draws."
)
NOT_COMPARABLE = (
    "So the draws that were held out at the start and at the answer cannot be compared. The "
    "report rests on a fit to all draws instead."
)


def on_drift(model: Model, belief: Belief, rng: np.random.Generator) -> list[str]:
    notes = [DRIFT.format(*found) for found in _differences(model, belief, TIME, rng)]
    for signature, (dataset, posterior, _) in zip(
        model.signatures, belief.by_source(), strict=True
    ):
        if dataset.live and (outcome := _jumping(posterior)) is not None:
            notes.append(JUMPS.format(signature.outcomes.entry_names()[outcome]))
    return notes


def on_earlier_data(model: Model, belief: Belief, rng: np.random.Generator) -> list[str]:
    found = [one for kind in (EARLIER, INHERITED) for one in _differences(model, belief, kind, rng)]
    return [STALE.format(*one) for one in found]


def _jumping(posterior: Posterior) -> int | None:
    """An outcome whose errors clearly differ between batches, by an analysis of variance."""
    groups, noise = posterior.groups, posterior.residuals.noise
    if groups is None:
        return None
    _, batch, counts = np.unique(groups.of, return_inverse=True, return_counts=True)
    if counts.max() == 1:
        return None
    means = np.array([np.bincount(batch, column) / counts for column in noise.T]).T
    between, within = len(counts) - 1, len(noise) - len(counts)  # degrees of freedom
    explained = counts @ (means - noise.mean(axis=0)) ** 2 / between
    left = ((noise - means[batch]) ** 2).sum(axis=0) / within
    sizes = np.abs(posterior.outcomes - posterior.expected[0]).max(axis=0)
    clear = explained > left * stats.f.isf(SIGNIFICANCE / len(left), between, within)
    clear &= sizes > ROUNDING * np.ptp(posterior.outcomes, axis=0)
    return int(clear.argmax()) if clear.any() else None


def _differences(
    model: Model, belief: Belief, label: str, rng: np.random.Generator
) -> list[tuple[str, str, str]]:
    """For each source that the coordinate `label` clearly moves: an outcome, how far, which way."""
    found = []
    for signature, (dataset, posterior, _) in zip(
        model.signatures, belief.by_source(), strict=True
    ):
        if label in dataset.labels and (clearest := _clearest(dataset, posterior, label, rng)):
            outcome, difference = clearest
            size = f"{float(f'{abs(difference):.2g}'):,g}"
            name = signature.outcomes.entry_names()[outcome]
            found.append((name, size, "higher" if difference > 0 else "lower"))
    return found


def _clearest(
    dataset: Dataset, posterior: Posterior, label: str, rng: np.random.Generator
) -> tuple[int, float] | None:
    """Compares the mean at some of the draws with what it would be there now.

    Returns the outcome that differs most clearly, and its largest clear difference.
    """
    column = len(dataset.inputs) + dataset.labels.index(label)
    then = posterior.points[posterior.points[:, column] != posterior.centre[column]]
    if label == TIME and EARLIER in dataset.labels:  # those rows have no time of their own
        then = then[then[:, len(dataset.inputs) + dataset.labels.index(EARLIER)] == 0]
    if not len(then) or _goes_with_decisions(dataset, posterior.points, column):
        return None
    then = then[evenly(len(then), COMPARED_DRAWS)]
    now = then.copy()
    now[:, column] = posterior.centre[column]
    surfaces = [posterior.surface, *(posterior.sample(rng) for _ in range(SAMPLES))]
    means = np.array([surface(np.vstack([then, now]))[0] for surface in surfaces])
    differences = np.subtract(*np.split(means, 2, axis=1))
    least = ROUNDING * np.ptp(posterior.outcomes, axis=0)
    errors = np.hypot(differences[1:].std(axis=0), least)
    t = np.abs(differences[0]) / np.where(least > 0, errors, np.inf)
    clear = t > -special.ndtri(SIGNIFICANCE / 2 / t.size)
    if not clear.any():
        return None
    outcome = int(t.max(axis=0).argmax())
    return outcome, float(max(differences[0, clear[:, outcome], outcome], key=abs))


def _goes_with_decisions(dataset: Dataset, points: Array, column: int) -> bool:
    """Whether they account for it, as when an equality has moved, so that no draws compare."""
    decisions, own = points[:, : len(dataset.inputs)], points[:, column]
    decisions, own = decisions - decisions.mean(axis=0), own - own.mean()
    left = own - decisions @ np.linalg.lstsq(decisions, own)[0]
    return bool(left.std() <= LEAST_OVERLAP * own.std())
