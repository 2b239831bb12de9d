"""A polynomial under a link, in the decisions or in their logs."""

from dataclasses import dataclass

import numpy as np

from als_cvx.arrays import Array, Mask
from als_cvx.response.forms.base import Curve, Fit, Form, Targets
from als_cvx.response.noise import Errors
from als_cvx.response.regression.coefficients import LEAST_EVIDENCE, Regression
from als_cvx.response.regression.laplace import regress
from als_cvx.response.regression.links import LOG, LOGIT, PLAIN, Link
from als_cvx.response.regression.monotone import MonotoneFit
from als_cvx.response.regression.prior import Prior
from als_cvx.response.sites import Groups

LINK_CHANCES = {PLAIN: 0.5, LOG: 0.38, LOGIT: 0.12}
BASIS_CHANCES = (0.7, 0.3)  # the decision on the plain scale, or on the log scale
MISMATCH = 1.5  # log odds against a curved link: additive noise tends to come with additive effects
STEPS = 2  # the fewest of Gauss-Newton
LOG_LENGTH = 5.0  # the length scale of a logged coordinate, over its own size


@dataclass
class Polynomial(Form):
    """`link` and `basis` are positions among those of the targets."""

    link: int
    basis: int
    chance: float
    structured = True

    def fit(self, targets: Targets, warm: Prior | None) -> Fit | None:
        links, suited = zip(*targets.links, strict=True)
        suits = suited[self.link]
        if self.basis >= len(targets.bases) or not suits.any():
            return None
        basis, design = targets.bases[self.basis]
        prior = warm or Prior.initial(basis, len(suits), sparse=False)
        link = Link.chosen(list(links), np.where(suits, self.link, PLAIN))
        fit, errors = regress(
            targets, basis, design, link, targets.start, prior, targets.noise, STEPS
        )
        evidence = fit.evidence.clip(LEAST_EVIDENCE)
        if self.link != PLAIN:
            evidence = np.where(targets.additive, evidence - MISMATCH, evidence)
        return _Fit(fit, errors, np.where(suits, evidence, -np.inf))


FORMS = [
    Polynomial(link, basis, of_link * of_basis)
    for link, of_link in LINK_CHANCES.items()
    for basis, of_basis in enumerate(BASIS_CHANCES)
]


class _Fit(Fit):
    def __init__(self, regression: Regression, errors: Errors, evidence: Array) -> None:
        self._fit, self.errors, self.evidence = regression, errors, evidence
        self.noise, self.warm = regression.noise, regression.prior
        self._monotone: MonotoneFit | None = None

    @property
    def size(self) -> int:
        return len(self._fit.basis.terms)

    def curve(self) -> Curve:
        return self._curve(self._fit.coefficients)

    def sample(self, normals: Array, wanted: Mask) -> Curve:
        if self._monotone is None:
            return self._curve(self._fit.sample(normals))
        return self._curve(self._monotone.sample(normals, wanted))

    def linearised(self, points: Array, wanted: Mask) -> tuple[Array, Array]:
        fit = self._fit
        gain = fit.link.gain(self.curve()(points)).T[wanted, :, None]
        columns = fit.basis(points).columns(fit.active, wanted).swapaxes(1, 2)
        return gain * columns, fit.covariance[wanted]

    def signed(self, signs: Array, wanted: Mask) -> Fit:
        monotone = MonotoneFit(self._fit, signs, wanted)
        signed = _Fit(monotone.fit, self.errors, self.evidence)
        signed._monotone = monotone
        return signed

    def in_groups(self, points: Array, groups: Groups) -> Array:
        fit = self._fit
        return fit.link.mean(
            fit.basis.levels(points, fit.coefficients) + fit.offsets(points, groups)
        )

    def remainder(self, points: Array, centre: Array) -> Array:
        return self._fit.remainder(points, centre)

    def lengths(self, point: Array) -> Array:
        basis = self._fit.basis
        return np.where(basis.logged, LOG_LENGTH * (np.abs(point) + basis.offset), np.inf)

    def strength(self) -> Array:
        return self._fit.strength

    def _curve(self, coefficients: Array) -> Curve:
        basis, link = self._fit.basis, self._fit.link
        return lambda points: link.mean(basis.levels(points, coefficients))
