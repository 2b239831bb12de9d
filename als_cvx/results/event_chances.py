"""The chances of events on counts at one decision, for the report."""

import numpy as np

from als_cvx import tails
from als_cvx.arrays import Array
from als_cvx.compiled import CompiledModel
from als_cvx.decisions.events import Events
from als_cvx.response.belief import Belief


class EventChances:
    """Scenarios smear counts, so these chances take the place of theirs."""

    def __init__(
        self, compiled: CompiledModel, belief: Belief, decision: Array, rng: np.random.Generator
    ) -> None:
        self.cost, self.decision = compiled.cost, decision
        self.events = Events(self.cost, compiled.feasible, belief, decision, rng)
        self.fits = [
            (event, self.events.regressed(event, follow=False)) for event in self.events.on_counts
        ]

    def __call__(self, outcomes: Array, weights: Array, seed: int | None) -> dict[int, float]:
        """By the id of the atom. With a `seed`, a regression is sampled from its posterior."""
        chances = {}
        for event, fit in self.fits:
            if fit is None:
                excess = self.cost.event_excess(event, self.decision, self.events.rounded(outcomes))
                chance = weights @ tails.holds(excess)
            else:
                if seed is not None:
                    fit = fit.sample(np.random.default_rng([seed, event.place]))
                chance = fit(self.decision[None])[0]
            chances[id(self.cost.atoms[event.place])] = float(chance)
        return chances

    def draw_seed(self) -> int | None:
        """One for all decisions, so that their errors cancel in a difference as far as they can."""
        return int(self.events.rng.integers(2**63)) if self.fits else None
