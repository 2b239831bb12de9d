"""A date as context: a trend and, where the log can show them, the weekday and the season."""

import datetime
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from als_cvx.arrays import Array, Mask
from als_cvx.errors import warn
from als_cvx.sources.context import Feature, Quantity
from als_cvx.tables.dates import EPOCH, DateColumn

WEEK, YEAR = 7, 365.2425  # days
FEWEST_WEEKS = 2  # that show each weekday
FEWEST_QUARTERS = 4  # of the year in which a log has dates, for a season
YEARS_FOR_SEASON = 0.98  # so that 52 weeks count as a year
FEWEST_SEASON_DATES = 12
STRAY_SHARE = 0.02  # of the dates, at most, that can lie apart from the rest by mistake
HORIZON = 0.5  # of the log's length: how far beyond its ends the trend is carried


class Calendar:
    """The dates of one log, and the `features` that it can learn from them."""

    def __init__(self, column: DateColumn, kept: Mask) -> None:
        self.column, self.days = column, column.numbers()[kept, 0]
        distinct = np.unique(self.days)
        if len(strays := _strays(distinct)):
            warn(
                f"The column {column.name!r} has {_date(strays[0])}, far from its other dates. "
                "Correct it if it is a mistake, as it bends the trend."
            )
        self._first, self._last = distinct[0], distinct[-1]
        self._reach = HORIZON * (self._last - self._first)
        self._weekdays = _weekdays_shown(distinct)
        terms: list[Callable[[Array], Array]] = [self._trend]
        terms += [partial(self._is_weekday, weekday) for weekday in self._weekdays[1:]]
        if _shows_season(distinct):
            terms += [partial(_season, np.cos), partial(_season, np.sin)]
        self.features: list[Feature] = [DateFeature(self, term) for term in terms]

    def doubts(self, value: Any) -> list[str]:
        """What the log cannot show of this date."""
        day, notes = self.column.day_of(value), []
        given = f"The context {self.column.name!r} = {_date(day)}"
        held = np.clip(day, self._first - self._reach, self._last + self._reach)
        if self._reach and held != day:
            notes.append(
                f"{given} is far from the log, which runs from {_date(self._first)} to "
                f"{_date(self._last)}. The trend is carried as far as {_date(held)}, and then held."
            )
        if self._weekdays and day % WEEK not in self._weekdays:
            notes.append(
                f"{given} is a {_date(day):%A}, and the log has none. "
                "The average of its weekdays is used."
            )
        return notes

    def _trend(self, days: Array) -> Array:
        """Years from the log's middle. It changes sign, so that no fit takes its log."""
        held = days.clip(self._first - self._reach, self._last + self._reach)
        return (held - (self._first + self._last) / 2) / YEAR

    def _is_weekday(self, weekday: float, days: Array) -> Array:
        is_known = np.isin(days % WEEK, self._weekdays)
        return np.where(is_known, days % WEEK == weekday, 1 / len(self._weekdays))


class DateFeature(Quantity):
    """One quantity that follows from a date. Those of one date all have its column's name."""

    def __init__(self, calendar: Calendar, term: Callable[[Array], Array]) -> None:
        super().__init__(calendar.column.name, term(calendar.days))
        self.calendar, self._term = calendar, term

    def checked(self, value: Any) -> float:
        return float(self._term(np.array([self.calendar.column.day_of(value)], dtype=float))[0])


def _strays(days: Array) -> Array:
    """The few dates at either end that are further from the rest than the rest is long."""
    if len(days) < FEWEST_SEASON_DATES:
        return days[:0]
    few = int(np.ceil(STRAY_SHARE * len(days)))
    first, last = days[few], days[-few - 1]
    return days[(days < first - (last - first)) | (days > last + (last - first))]


def _weekdays_shown(days: Array) -> list[float]:
    """None for a weekly or monthly log, whose rows stand for more than a day."""
    weekdays = np.unique(days % WEEK)
    if len(days) < FEWEST_WEEKS * max(len(weekdays), WEEK) or np.diff(days).min() >= WEEK - 1:
        return []
    return weekdays.tolist()


def _shows_season(days: Array) -> bool:
    """In less than a year, a season cannot be told from a trend."""
    if len(days) < FEWEST_SEASON_DATES:
        return False
    covered = days[-1] - days[0] + np.median(np.diff(days))
    quarters = np.unique(days % YEAR // (YEAR / FEWEST_QUARTERS))
    return bool(covered >= YEARS_FOR_SEASON * YEAR and len(quarters) == FEWEST_QUARTERS)


def _season(wave: Callable[[Array], Array], days: Array) -> Array:
    """Powers and products of the two waves give seasons of other shapes."""
    return wave(2 * np.pi * days / YEAR)


def _date(day: float) -> datetime.date:
    return EPOCH + datetime.timedelta(int(day))
