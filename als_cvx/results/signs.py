"""The note on a declared sign or zero that the draws contradict."""

import numpy as np

from als_cvx.modeling.model import Model
from als_cvx.response.belief import Belief
from als_cvx.response.contradictions import contradictions
from als_cvx.results.advice import MOST_NAMED

DECLARED = {1: "that it rises", -1: "that it falls", 0: "that there is no effect"}


def on_signs(model: Model, belief: Belief) -> list[str]:
    decisions, found = model.decisions.entry_names(), []
    for signature, (dataset, posterior, _) in zip(
        model.signatures, belief.by_source(), strict=True
    ):
        if dataset.signs is None:
            continue
        outcomes = signature.outcomes.entry_names()
        tied = np.setdiff1d(dataset.coordinates, dataset.inputs).size > 0
        for outcome, coordinate, rises in contradictions(posterior):
            found.append(
                f"{outcomes[outcome]} {'rises' if rises else 'falls'} with "
                f"{decisions[dataset.inputs[coordinate]]}"
                f"{' and what is tied to it' if tied else ''}, where the model says "
                f"{DECLARED[int(dataset.signs[outcome, coordinate])]}"
            )
    if not found:
        return []
    more = f"; and {len(found) - MOST_NAMED} more" if len(found) > MOST_NAMED else ""
    return [
        f"The draws contradict what was declared: {'; '.join(found[:MOST_NAMED])}{more}. "
        "The answer rests on the declaration. Check signs= and depends_on=, and the source."
    ]
