"""Chooses each outcome's form, a link and a basis, by its marginal likelihood."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from als_cvx.arrays import Array, Indices, Mask
from als_cvx.response.forms.polynomial.basis import Basis
from als_cvx.response.forms.polynomial.fit import LEAST_EVIDENCE, Fit
from als_cvx.response.forms.polynomial.links import PLAIN, Link, links_for
from als_cvx.response.forms.polynomial.matrices import Matrix
from als_cvx.response.forms.polynomial.prior import Prior, pooled_chances
from als_cvx.response.forms.polynomial.regression import Specification, regress
from als_cvx.response.noise import Noise
from als_cvx.response.spread import Spread
from als_cvx.response.surface import Surface

LINK_CHANCES = (0.5, 0.38, 0.12)  # the prior: plain, log, logit
BASIS_CHANCES = (0.7, 0.3)  # the prior: the decision on the plain scale, or on the log scale
PLAIN_BASIS = 0
MISMATCH = 1.5  # log odds against a curved link, where the spread does not follow the mean
STEPS = 2  # the fewest Gauss-Newton steps for each form
# A form is hopeless if its mean chance is below this times the root of the number of outcomes.
HOPELESS = 5e-3
MOST_HOPELESS = 0.05  # the cap on that threshold
REST = 3  # a hopeless form is tried again this many posteriors later


class Form(NamedTuple):
    """Positions in the lists of `links_for` and `bases_for`."""

    link: int
    basis: int


@dataclass(frozen=True)
class Comparison:
    """One fit of all outcomes for each form, and how probable each form is."""

    bases: list[Basis]
    forms: list[Form]
    fits: list[Fit]
    chances: Array  # forms × outcomes

    @cached_property
    def choice(self) -> Indices:
        """The position of each outcome's most probable form."""
        return self.chances.argmax(axis=0)

    @property
    def noise(self) -> Noise:
        """Each outcome's noise, under its most probable form."""
        fields = zip(*(vars(fit.noise).values() for fit in self.fits), strict=True)
        return Noise(*(np.choose(self.choice, field) for field in fields))

    def chosen(self, field: str) -> Array:
        """A field of `Fit` whose last axis is the outcomes, each under its most probable form."""
        return np.choose(self.choice, [getattr(fit, field) for fit in self.fits])

    def share_changed(self, other: "Comparison") -> float:
        """The share of outcomes for which `other` chose a different form."""
        differs = np.array(self.forms)[self.choice] != np.array(other.forms)[other.choice]
        return float(differs.any(axis=1).mean())

    def surface(self, choice: Indices, coefficients: list[Array], spread: Spread) -> Surface:
        """The response in which outcome i has form `choice[i]`, and that form's coefficients."""
        joined = np.zeros((len(choice), len(self.bases), len(self.bases[0].terms)))
        for index, form in enumerate(self.forms):
            joined[choice == index, form.basis] = coefficients[index][choice == index]
        link = Link.chosen([fit.link for fit in self.fits], choice)
        return Surface(self.bases, link, joined.reshape(len(choice), -1), spread)


class Candidates:
    """The forms that could suit some outcomes, and the prior that each has learned so far."""

    def __init__(self, bases: list[Basis], outcomes: Array, earlier: "Candidates | None") -> None:
        self._bases = bases
        self._links, self._suits = zip(*links_for(outcomes), strict=True)
        self._priors: dict[Form, Prior] = {}
        self._resting: dict[Form, int] = {}  # how many posteriors each form still sits out
        if earlier is not None:
            self._priors = dict(earlier._priors)
            self._resting = {form: left - 1 for form, left in earlier._resting.items() if left > 1}

    def compare(
        self, spec: Specification, designs: list[Matrix], start: Array, noise: Noise, spread: Spread
    ) -> Comparison:
        """Fits each form under one shape of noise, so that their evidence can be compared.

        `designs` has each basis's design matrix, and `start` the means to start from.
        """
        forms = self._worth_fitting()
        fits, evidence = [], []
        for form in forms:
            basis, suits = self._bases[form.basis], self._suits[form.link]
            prior = self._priors.get(form) or Prior.initial(basis, len(suits), sparse=False)
            link = Link.chosen(list(self._links), np.where(suits, form.link, PLAIN))
            fit = regress(spec, basis, designs[form.basis], link, start, prior, noise, STEPS)
            self._priors[form] = fit.prior
            fits.append(fit)
            evidence.append(_log_evidence(form, fit, suits, spread))
        belief = np.array([LINK_CHANCES[form.link] * BASIS_CHANCES[form.basis] for form in forms])
        chances = pooled_chances(np.array(evidence), belief / belief.sum())
        # Values by site are read only under each outcome's own form, so the fits share those.
        whole = Comparison(self._bases, forms, fits, chances)
        mean, residuals, leverage = map(whole.chosen, ("mean", "residuals", "leverage"))
        fits = [replace(fit, mean=mean, residuals=residuals, leverage=leverage) for fit in fits]
        return replace(whole, fits=fits)

    def rest_hopeless(self, comparison: Comparison) -> None:
        """Leaves improbable forms out of the next fits, to save time."""
        hopeless = min(HOPELESS * np.sqrt(len(comparison.choice)), MOST_HOPELESS)
        for form, chances in zip(comparison.forms, comparison.chances, strict=True):
            if chances.mean() < hopeless:
                self._resting[form] = REST

    def _worth_fitting(self) -> list[Form]:
        pairs = product(range(len(self._links)), range(len(self._bases)))
        possible = [Form(link, basis) for link, basis in pairs if self._suits[link].any()]
        forms = [form for form in possible if form not in self._resting]
        has_a_form = np.any([self._suits[form.link] for form in forms], axis=0)
        if not has_a_form.all():
            forms = possible
        if not self._priors:  # the very first pass serves only to find the spread
            forms = [form for form in forms if form.basis == PLAIN_BASIS]
        return forms


def _log_evidence(form: Form, fit: Fit, suits: Mask, spread: Spread) -> Array:
    """Each outcome's evidence for `form`, which is none where the link does not suit it."""
    evidence = fit.evidence.clip(LEAST_EVIDENCE)
    if form.link != PLAIN and spread.fit is not None:
        # Additive noise tends to come with additive effects.
        evidence = np.where(spread.tie == 0, evidence - MISMATCH, evidence)
    return np.where(suits, evidence, -np.inf)
