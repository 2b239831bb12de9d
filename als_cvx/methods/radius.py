"""How wide a window may grow, given the `factor` by which its misfit would change it."""

import numpy as np

from als_cvx.arrays import Array, Mask
from als_cvx.estimators.basis import SQUARE
from als_cvx.estimators.surface import Surface

FIRST_RADIUS, WIDEST_RADIUS = 0.25, 0.5  # of each decision's range
FAINT, PLAIN = 0.5, 2.0  # how far the outcomes move across a window, over their noise
CURVED = 6.0  # the squared t statistic at which a square term shows that the response bends


def radius_in_range(surface: Surface, radius: Array, factor: Array, span: Array) -> Array:
    """Only a straight response earns a window wider than the first.

    A mean or spread that bends has higher terms too, which bias slopes before the draws show them.
    Nothing on a plateau points to its edge, so there the window doubles until it reaches it.
    """
    curved = surface.basis.by_coordinate(surface.strength.max(axis=(0, 1)), SQUARE) > CURVED
    narrowed = np.maximum(FIRST_RADIUS * span, 0.85 * radius)
    usual = np.minimum(radius * factor, np.where(curved, narrowed, WIDEST_RADIUS * span))
    return np.where(surface.plateau, np.minimum(2 * radius, span), usual)


def radius_without_range(
    surface: Surface, radius: Array, factor: Array, unit: Array, size: Array, travelling: Mask
) -> Array:
    """With no range to go by, a window grows with the decision's `size`, or further until the
    outcomes plainly move across it. While `travelling` one way, it doubles.
    """
    plain = np.minimum(radius * np.minimum(PLAIN / surface.signal, 3), 1e4 * unit)
    plain = np.minimum(plain, _reach_of_events(surface))
    leap = np.minimum(plain, radius * _safe_leap(surface))
    wanted = np.where(travelling, np.maximum(leap, 2 * radius), leap * (factor >= 1))
    return np.minimum(np.maximum(radius * factor, wanted), np.maximum(size, plain))


def _safe_leap(surface: Surface) -> Array:
    """The factor at which the steepest slope that the draws allow would be faint.

    A noisy response may never be plain, and a window that outruns the evidence leaves it behind.
    """
    return FAINT / (surface.signal + 2 / np.sqrt(surface.rows.weights.sum()))


def _reach_of_events(surface: Surface) -> Array:
    """Where most draws give one value, as with rare sales, the rest show the scale that matters."""
    usual = np.median(surface.outcomes, axis=0)
    events = surface.points[(surface.outcomes != usual).any(axis=1)]
    if 2 <= len(events) < len(surface.points) / 2:
        return 1.5 * np.ptp(events, axis=0)
    return np.full(surface.points.shape[1], np.inf)
