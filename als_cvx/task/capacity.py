"""What a run, a fit and a subproblem can hold in 6 GB. The corners benchmark tries it."""

MOST_NUMBERS, MOST_WIDE_NUMBERS = 50_000_000, 30_000_000  # rows times the entries of each
WIDE = 1000  # entries; with more, the fit and the subproblem need much of the memory themselves
MOST_FITTED = 100_000  # rows; beyond this, the sampling error is far below the smoothing bias
MOST_SITE_NUMBERS = 35_000_000  # distinct points of a fit, times the entries of each
OUTCOME_WEIGHT = 6  # a site's outcome takes as much memory as this many of its coordinates
SLOPE_WEIGHT = 5  # likewise a slope in the subproblem, in numbers of the draws


def most_rows(entries: int) -> int:
    """Of draws that have this many decisions and outcomes together."""
    return _most_numbers(entries) // entries


def most_slopes(entries: int) -> int:
    """In the subproblem of a model that has this many decisions and outcomes together."""
    return _most_numbers(entries) // SLOPE_WEIGHT


def most_sites(coordinates: int, outcomes: int) -> int:
    """Distinct points in one fit."""
    return MOST_SITE_NUMBERS // (coordinates + OUTCOME_WEIGHT * outcomes)


def _most_numbers(entries: int) -> int:
    return MOST_WIDE_NUMBERS if entries > WIDE else MOST_NUMBERS
