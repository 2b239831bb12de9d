"""How draws at some candidates would narrow the contrasts between the plausible decisions."""

import numpy as np

from als_cvx.arrays import Array, Indices
from als_cvx.methods.auto.contrasts import chance_gradient, contrast_gradients
from als_cvx.methods.auto.round import Round
from als_cvx.methods.auto.sites import is_steered
from als_cvx.response.posterior import Latent

JITTER = 1e-9  # relative, on the diagonal of a matrix that may be singular


def predictors_for(
    last: Round, plausible: Array, candidates: Array, replicates: float, paired: bool
) -> list["Predictor"]:
    """All that draws at the `candidates` would inform, with the contrasts of the `plausible`."""
    merit, multipliers, points = (
        last.quick,
        last.step.multipliers,
        np.vstack([plausible, candidates]),
    )
    gradients = contrast_gradients(merit, multipliers, plausible)
    predictors = []
    for dataset, posterior, columns in last.belief.by_source():
        if not is_steered(dataset):
            continue
        latents = posterior.latents(dataset.locate(points))  # the mean's, and any of the spread's
        for latent, gradient in zip(latents, gradients[..., columns], strict=False):
            predictors.append(Predictor(latent, gradient, replicates, paired, dataset.replays))
    for place, chance in merit.response.chances.regressed.items():
        gradient = chance_gradient(merit, multipliers, plausible, place)
        for one in chance.indicators:
            if is_steered(one.dataset):
                latent = one.posterior.mean_latent(one.dataset.locate(points))
                predictors.append(
                    Predictor(latent, gradient, replicates, paired, one.dataset.replays)
                )
    return predictors


class Predictor:
    """The posterior covariance of a mean or a log spread, as experiments are added to the design.

    The experiments are each candidate alone and, if `paired`, then each pair's sum and then each
    pair's difference. In the subscripts, o is an outcome, e an experiment, c a contrast, t a term
    and n a newly added experiment.
    """

    def __init__(
        self, latent: Latent, gradient: Array, replicates: float, paired: bool, replays: bool
    ) -> None:
        plausible = gradient.shape[1]  # the latent's first points; the candidates follow them
        self.contrasts = gradient.transpose(2, 0, 1) @ latent.features[:, :plausible]

        rows = latent.features[:, plausible:] / latent.shape[plausible:].T[:, :, None]
        noise = latent.noise
        remainder = latent.remainder[plausible:].T
        variance = noise.single[:, None] / replicates + remainder
        if paired:
            first, second = rows[:, ::2], rows[:, 1::2]
            rows = np.hstack([rows, (first + second) / np.sqrt(2), (first - second) / np.sqrt(2)])
            remainder = (remainder[:, ::2] + remainder[:, 1::2]) / 2
            of_difference = (noise.difference if replays else noise.single)[:, None] / replicates
            of_sum = 2 * noise.single[:, None] / replicates - of_difference
            variance = np.hstack([variance, of_sum + remainder, of_difference + remainder])
        self.rows = rows
        self.noise_variances = variance

        self.covariance = latent.covariance
        self.experiment_variances = np.einsum("oet,oet->oe", rows @ self.covariance, rows)
        weighted = self.contrasts @ self.covariance
        self.cross = weighted @ rows.swapaxes(1, 2)  # each contrast's covariance with each row
        self.contrast_variances = np.einsum("oct,oct->c", weighted, self.contrasts)

    def reductions(self) -> Array:
        """By how much each experiment would lower the variance of each contrast."""
        predictive = self.experiment_variances.clip(0) + self.noise_variances
        return np.einsum("oce,oe->ce", self.cross**2, 1 / predictive)

    def add(self, experiments: Indices) -> None:
        """Conditions on `experiments`. The update of a covariance does not need their results."""
        new = self.rows[:, experiments]
        with_terms = self.covariance @ new.swapaxes(1, 2)
        predictive = new @ with_terms
        index = np.arange(len(experiments))
        diagonal = np.abs(predictive[:, index, index]) * (1 + JITTER)
        predictive[:, index, index] = diagonal + self.noise_variances[:, experiments]
        gain = np.linalg.solve(predictive, with_terms.swapaxes(1, 2))  # Kalman's

        with_rows = self.rows @ with_terms
        with_contrasts = self.contrasts @ with_terms
        row_gain = gain @ self.rows.swapaxes(1, 2)
        contrast_gain = gain @ self.contrasts.swapaxes(1, 2)
        self.experiment_variances -= np.einsum("oen,one->oe", with_rows, row_gain)
        self.cross -= with_contrasts @ row_gain
        self.contrast_variances -= np.einsum("ocn,onc->c", with_contrasts, contrast_gain)
        self.covariance = self.covariance - with_terms @ gain  # not in place: it is the posterior's
