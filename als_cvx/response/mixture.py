"""Weighs the forms against each other by their evidence, for each outcome."""

from collections.abc import Callable, Iterator
from copy import copy
from typing import Any

import numpy as np

from als_cvx.arrays import Array, Indices, Mask
from als_cvx.response import forms
from als_cvx.response.forms.base import Curve, Fit, Targets
from als_cvx.response.noise import Errors, Noise
from als_cvx.response.regression.prior import pooled_chances

# A form is hopeless if its mean chance is below this times the root of the number of outcomes.
HOPELESS = 5e-3
MOST_HOPELESS = 0.05  # the cap on that threshold
REST = 3  # a hopeless form is tried again this many posteriors later
UNLIKELY = 0.02  # the chance of a form, below which only its samples are kept to the signs


class Contest:
    """What passes from one fit to the next, for each form by its place in `FORMS`."""

    def __init__(self, earlier: "Contest | None") -> None:
        self._warm: dict[int, Any] = {}
        self._resting: dict[int, int] = {}  # how many posteriors it still sits out
        if earlier is not None:
            self._warm = copy(earlier._warm)
            self._resting = {form: left - 1 for form, left in earlier._resting.items() if left > 1}

    def compare(self, targets: Targets) -> "Mixture":
        """Fits each form under one shape of noise, so that their evidence can be compared."""
        every = range(len(forms.FORMS))
        fits = self._fits(targets, [place for place in every if place not in self._resting])
        if not np.isfinite([fit.evidence for fit in fits.values()]).any(axis=0).all():
            fits |= self._fits(targets, list(self._resting))
        return Mixture(dict(sorted(fits.items())))

    def rest_hopeless(self, mixture: "Mixture") -> None:
        """Leaves improbable forms out of the next fits, to save time."""
        hopeless = min(HOPELESS * np.sqrt(len(mixture.choice)), MOST_HOPELESS)
        for place, chances in zip(mixture.places, mixture.chances, strict=True):
            if chances.mean() < hopeless:
                self._resting[place] = REST

    def _fits(self, targets: Targets, places: list[int]) -> dict[int, Fit]:
        is_plain = targets.signs is None and targets.observed.sites.groups is None
        fits = {}
        for place in places:
            form = forms.FORMS[place]
            takes_part = form.structured or (is_plain and targets.points.size > 0)
            if takes_part and (fit := form.fit(targets, self._warm.get(place))) is not None:
                fits[place], self._warm[place] = fit, fit.warm
        return fits


class Mixture:
    """One fit for each form. `chances` is forms × outcomes, and `choice` the most probable."""

    def __init__(self, fits: dict[int, Fit]) -> None:
        self.places, self.fits = np.array(list(fits)), list(fits.values())
        prior = np.array([forms.FORMS[place].chance for place in fits])
        self.chances = pooled_chances(
            np.array([f.evidence for f in self.fits]), prior / prior.sum()
        )
        self.choice: Indices = self.chances.argmax(axis=0)
        self.noise = Noise(*self._fields([fit.noise for fit in self.fits]))
        self.errors = Errors(*self._fields([fit.errors for fit in self.fits]))
        for fit in self.fits:
            fit.errors = self.errors  # its own are as large as the draws, and of no more use

    def signed(self, signs: Array | None) -> "Mixture":
        """With each fit kept to any declared rises and falls."""
        if signs is None or not (np.abs(signs) == 1).any():
            return self
        signed, pairs = copy(self), zip(self.fits, self.chances, strict=True)
        signed.fits = [fit.signed(signs, chances > UNLIKELY) for fit, chances in pairs]
        return signed

    def used(self, choice: Indices | None = None) -> Iterator[tuple[Fit, Mask]]:
        """Each fit that some outcomes have, with those. By default they have the most probable."""
        choice = self.choice if choice is None else choice
        return ((self.fits[index], choice == index) for index in np.unique(choice))

    def chosen(self, read: Callable[[Fit], Array]) -> Array:
        """What `read` gives, along a last axis of outcomes, under each one's most probable form."""
        return _merged([(read(fit), own) for fit, own in self.used()])

    def curve(self) -> Curve:
        return _joined([(fit.curve(), own) for fit, own in self.used()])

    def sample(self, rng: np.random.Generator, normals: Callable[[int], Array]) -> Curve:
        """A form by its chance, and then a curve. `normals` gives that many for each outcome."""
        choice = (self.chances.cumsum(axis=0) > rng.random()).argmax(axis=0)
        drawn = normals(max(fit.size for fit in self.fits))
        return _joined([(fit.sample(drawn, own), own) for fit, own in self.used(choice)])

    def linearised(self, points: Array) -> tuple[Array, Array]:
        """As of a `Fit`. Each outcome's terms are padded with zeros to the longest."""
        parts = [(own, *fit.linearised(points, own)) for fit, own in self.used()]
        count, size = len(self.choice), max(part.shape[2] for _, part, _ in parts)
        features, covariance = np.zeros((count, len(points), size)), np.zeros((count, size, size))
        for own, part, of_part in parts:
            used = part.shape[2]
            features[own, :, :used], covariance[own, :used, :used] = part, of_part
        return features, covariance

    def share_changed(self, other: "Mixture") -> float:
        """The share of outcomes for which `other` chose a different form."""
        return float((self.places[self.choice] != other.places[other.choice]).mean())

    def _fields(self, records: list[Any]) -> list[Array]:
        fields = zip(*(vars(record).values() for record in records), strict=True)
        return [np.choose(self.choice, field) for field in fields]


def _joined(curves: list[tuple[Curve, Mask]]) -> Curve:
    return lambda points: _merged([(curve(points), own) for curve, own in curves])


def _merged(parts: list[tuple[Array, Mask]]) -> Array:
    merged = parts[0][0]
    for values, own in parts[1:]:
        merged = np.where(own, values, merged)
    return merged
