"""One date as people and programs write it."""

import datetime
import re
import unicodedata
from contextlib import suppress
from typing import Any

import numpy as np

DAY_FIRST, MONTH_FIRST, YEAR_FIRST = ORDERS = "dmy", "mdy", "ymd"
YEARS = range(1900, 2101)
CENTURY_PIVOT = 69  # a year of two digits is in the 1900s from here on, as in POSIX
SERIAL_ZERO = datetime.date(1899, 12, 30)  # from which most spreadsheets count days
SERIAL_YEARS = range(1970, 2100)
Readings = dict[str, datetime.date]  # the date under each order of its parts that gives one

# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_FILLERS = (
    "monday tuesday wednesday thursday friday saturday sunday montag dienstag mittwoch donnerstag "
    "freitag samstag sonntag lundi mardi mercredi jeudi vendredi samedi dimanche lunes martes "
    "miercoles jueves viernes sabado domingo st nd rd th er of the de del den le 年 月 日 년 월 일"
)
SHORTEST_MONTH, SHORTEST_WEEKDAY = 3, 2  # letters
_TIME = re.compile(
    r"(?:t|,?\s+(?:at\s+)?)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?\s*(?:[ap]\.?m\.?)?"
    r"\s*(?:[a-z]{1,4})?\s*(?:[-+]\d\d(?::?\d\d)?)?$"
)
_PART = re.compile(r"[0-9]+|[^\W\d_]+")
_SEPARATORS = re.compile(r"[\s.,/'()-]*")
_WEEK = re.compile(r"(\d{4})[-\s]?w(\d\d?)(?:-([1-7]))?")
_QUARTER = re.compile(r"(?P<year>\d{4})[-\s]?q(?P<n>[1-4])|q(?P<m>[1-4])[-\s/]?(?P<later>\d{4})")


def readings(cell: Any) -> Readings:
    """Empty if `cell` is no date. A time of day is dropped, and a period gives its first day."""
    cell = getattr(cell, "start_time", cell)  # pandas' Period
    if isinstance(cell, np.datetime64):
        cell = cell.astype("datetime64[D]").item()
    if isinstance(cell, datetime.date):
        return _plain(datetime.date(cell.year, cell.month, cell.day)) if cell == cell else {}
    if not isinstance(cell, str):
        return {}
    letters = unicodedata.normalize("NFKD", cell.strip().casefold())
    text = unicodedata.normalize("NFC", "".join(c for c in letters if not unicodedata.combining(c)))
    text = re.sub(r"(?<=\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$", "", _TIME.sub("", text))
    with suppress(ValueError):
        return _period(text) or _from_parts(text)
    return {}


def numbered(cell: Any, serial_zero: datetime.date) -> Readings:
    """A number as a date: 20240131, or a spreadsheet's serial number."""
    with suppress(TypeError, ValueError, OverflowError):
        number = int(float(cell))
        if number // 10_000 in YEARS and number == float(cell):
            return _plain(datetime.date(number // 10_000, number // 100 % 100, number % 100))
        if (date := serial_zero + datetime.timedelta(number)).year in SERIAL_YEARS:
            return _plain(date)
    return {}


def _plain(date: datetime.date) -> Readings:
    return dict.fromkeys(ORDERS, date)


def _period(text: str) -> Readings:
    if (week := _WEEK.fullmatch(text)) and int(week[1]) in YEARS:
        return _plain(datetime.date.fromisocalendar(int(week[1]), int(week[2]), int(week[3] or 1)))
    if quarter := _QUARTER.fullmatch(text):
        year, number = quarter["year"] or quarter["later"], int(quarter["n"] or quarter["m"])
        return _plain(_date(year, str(3 * number - 2), "1"))
    return {}


def _from_parts(text: str) -> Readings:
    """Raises a ValueError where the parts have one order, and it gives no date."""
    parts = _PART.findall(text)
    numbers = [part for part in parts if part.isdigit()]
    words = [part for part in parts if not part.isdigit()]
    months = [month for month in map(_month, words) if month]
    is_known = all(_month(word) or _is_filler(word) for word in words)
    if not is_known or not _SEPARATORS.fullmatch(_PART.sub("", text)):
        return {}
    if months and len(numbers) == 2:
        day, year = numbers[::-1] if len(numbers[0]) > 2 else numbers
        return _plain(_date(year, months[-1], day))  # an earlier "mar" is a Tuesday
    if months and len(numbers) == 1 and (len(numbers[0]) > 2 or re.search(r"[-']\d\d$", text)):
        return _plain(_date(numbers[0], months[-1], "1"))
    if len(numbers) == 2 and not months and "." not in text and "," not in text:
        month, year = sorted(numbers, key=len)
        return _plain(_date(year, month, "1")) if len(year) > 2 else {}
    if months or len(numbers) != 3:
        return {}
    if len(numbers[0]) > 2:
        return _plain(_date(*numbers))
    found = {}
    for order in ORDERS:
        with suppress(ValueError):
            found[order] = _date(*(numbers[order.index(part)] for part in "ymd"))
    return found


def _date(year: str, month: str, day: str) -> datetime.date:
    full = int(year)
    if len(year) == 2:
        full += 1900 if full >= CENTURY_PIVOT else 2000
    if full not in YEARS or max(len(month), len(day)) > 2:
        raise ValueError(year, month, day)
    return datetime.date(full, int(month), int(day))


def _month(word: str) -> str:
    """The number of the one month whose name begins so, or else nothing."""
    numbers = [n for n, names in enumerate(_MONTHS, 1) if f" {word}" in f" {names}"]
    return str(numbers[0]) if len(numbers) == 1 and len(word) >= SHORTEST_MONTH else ""


def _is_filler(word: str) -> bool:
    start = f" {word}" if len(word) >= SHORTEST_WEEKDAY else f" {word} "
    return start in f" {_FILLERS} "
