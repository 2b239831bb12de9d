"""What a solve reports."""

import html
import math
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, Generic, Protocol, TypeVar

from als_cvx.arrays import Array
from als_cvx.errors import counted
from als_cvx.modeling.model import Model
from als_cvx.results.history import History
from als_cvx.results.plots import plot
from als_cvx.results.ranges import Ranges
from als_cvx.results.views import Entries, ObjectiveView, ResponseView

MOST_DECISIONS, MOST_CONSTRAINTS = 30, 8  # in the printed report
T = TypeVar("T")


def _digits(value: float, interval: tuple[float, float]) -> str:
    """A value and its interval, to the precision that the interval supports."""
    width = interval[1] - interval[0]
    if not (math.isfinite(width) and math.isfinite(value)):
        return (
            f"{value:.6g}" if math.isinf(value) else f"{value:.6g} (too few draws for an interval)"
        )
    width = max(width, 1e-5 * abs(value)) or 1.0
    places, size = 2 - math.floor(math.log10(width)), max(abs(value), width)
    style = f",.{max(places, 0)}f"
    if not 1e-4 <= size < 1e15:
        style = f".{places + math.floor(math.log10(size))}e"
    low, high = (format(end, style) for end in interval)
    return f"{value:{style}} (95% interval {low} to {high})"


def _decision(entries: Entries, j: int) -> str:
    """One entry and its range, to the precision that the range supports."""
    name, value, (low, high) = entries.names[j], entries.answer[j], entries.ends[:, j]
    if math.isnan(low):
        return f"{name} = {value:.6g}"
    width = high - low if math.isfinite(high - low) else abs(value)
    width = max(width, 1e-4 * abs(value)) or 1.0
    places = max(2 - math.floor(math.log10(width)), 0)
    shown = (x if entries.discrete[j] else round(x, places) for x in (value, low, high))
    middle, first, last = (f"{x + 0.0:,.12g}" for x in shown)
    return f"{name} = {middle} (95% range for the best: {first} to {last})"


@dataclass(frozen=True)
class Estimate:
    """A value with its 95% interval."""

    value: float
    interval: tuple[float, float]

    def __str__(self) -> str:
        return _digits(self.value, self.interval)


@dataclass(frozen=True)
class ConstraintEstimate(Estimate):
    """What one entry of a random constraint achieves. It asks for `value relation bound`."""

    name: str
    relation: str
    bound: float

    @property
    def missed_by(self) -> float:
        """How far `value` is on the wrong side of the bound; 0 if it is on the right side."""
        excess = self.value - self.bound
        return {"<=": max(excess, 0.0), ">=": max(-excess, 0.0), "==": abs(excess)}[self.relation]

    @property
    def clearly_missed(self) -> bool:
        """Whether the whole interval is on the wrong side."""
        outside = not self.interval[0] <= self.bound <= self.interval[1]
        return outside and self.missed_by > 1e-6 * max(abs(self.value), abs(self.bound))

    def __str__(self) -> str:
        verdict = f", missed by {self.missed_by:.3g}" if self.clearly_missed else ""
        name = textwrap.shorten(self.name.replace("+ -", "- "), 70, placeholder=" ...")
        return f"{name} = {super().__str__()}; asked {self.relation} {self.bound:.6g}{verdict}"


@dataclass(frozen=True)
class Evaluation(Estimate):
    """The objective at one decision, and the random constraints there."""

    constraints: list[ConstraintEstimate] = field(default_factory=list)


@dataclass(frozen=True)
class Details:
    notes: list[str]
    ranges: Ranges
    entries: Entries
    stationarity: float = math.nan

    @staticmethod
    def of(
        model: Model, start: Array, answer: Array, ends: Array | None, notes: list[str]
    ) -> "Details":
        return Details(notes, Ranges(model.decisions, ends), Entries.of(model, start, answer, ends))


@dataclass(frozen=True)
class Pictures:
    slices: list[ObjectiveView] = field(default_factory=list)
    views: list[ResponseView] = field(default_factory=list)


class Report(Protocol):
    """The parts of a result that are computed when they are first read."""

    def details(self) -> Details: ...

    def pictures(self) -> Pictures: ...


@dataclass(frozen=True)
class Finished:
    """A `Report` with nothing left to compute."""

    _details: Details
    _pictures: Pictures = field(default_factory=Pictures)

    def details(self) -> Details:
        return self._details

    def pictures(self) -> Pictures:
        return self._pictures


class _Lazy(Generic[T]):
    """A field of `Result` that, unless it was given, is a `detail` of its report."""

    def __init__(self, detail: str, default: Callable[[], T]) -> None:
        self._detail, self._default = detail, default

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, result: "Result", value: T) -> None:
        if value is not self:
            vars(result)[self._name] = value

    def __get__(self, result: "Result | None", owner: type) -> T:
        if result is None:
            return self  # type: ignore[return-value]
        if self._name not in vars(result):
            report = result._report
            found = self._default() if report is None else getattr(report.details(), self._detail)
            vars(result)[self._name] = found
        return vars(result)[self._name]


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a solve. Printed, it is a short report.

    The notes, the ranges, the stationarity and the plot are computed when they are first read.

    Attributes
    ----------
    value, interval
        The expected objective at the returned decision, and its 95% interval.
    status
        "converged", "budget_spent", "time_limit", "stopped", "infeasible" or "unbounded".
    draws
        Outcomes drawn from all sources, any that were held out included.
    stationarity
        An estimate of the norm of the Moreau envelope's gradient; 0 at a stationary point.
    improvement
        How much better the objective is than at the start, if that could be measured.
    constraints
        What each entry of each random constraint achieves.
    ranges
        For each variable, or its name, `(low, high)`: a 95% range for the best decision.
    notes
        What else to know before relying on the decision.
    """

    value: float
    interval: tuple[float, float]
    status: str
    draws: int
    history: History
    stationarity: _Lazy[float] = _Lazy("stationarity", lambda: math.nan)
    improvement: Estimate | None = None
    constraints: list[ConstraintEstimate] = field(default_factory=list)
    notes: _Lazy[list[str]] = _Lazy("notes", list)
    ranges: _Lazy[Ranges] = _Lazy("ranges", Ranges)
    _entries: _Lazy[Entries | None] = _Lazy("entries", lambda: None)
    _duals: dict[int, list[Any]] = field(default_factory=dict)
    _report: Report | None = None

    def plot(self) -> Any:
        """A matplotlib Figure: the objective against the decisions, the response, and the path."""
        pictures = Pictures() if self._report is None else self._report.pictures()
        numbers = self._entries, pictures.slices, pictures.views
        return plot(self.history, self.value, self.interval, *numbers)

    def __eq__(self, other: object) -> bool:
        names = [one.name for one in fields(self) if one.name[0] != "_" and one.name != "ranges"]
        return isinstance(other, Result) and all(
            [getattr(self, name)] == [getattr(other, name)] for name in names
        )

    def __repr__(self) -> str:
        return "\n".join(f"{label:12} {text}" for label, text in self._lines())

    def _repr_html_(self) -> str:
        """How a notebook shows it."""
        left = 'style="text-align: left"'
        rows = (
            f"<tr><th {left}>{label}</th><td {left}>{html.escape(text)}</td></tr>"
            for label, text in self._lines()
        )
        # The classes keep MathJax from reading two dollar signs in a name as mathematics.
        return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(rows)}</table>'

    def _lines(self) -> list[tuple[str, str]]:
        spent = f"{counted(self.draws, 'draw')} and " if self.draws else ""
        lines = [
            ("status", f"{self.status}, after {spent}{counted(len(self.history), 'iteration')}"),
            ("objective", _digits(self.value, self.interval)),
        ]
        if self.improvement is not None:
            lines.append(("improvement", f"{self.improvement} over the start"))
        if self._entries is not None:
            count = len(self._entries.names)
            shown = range(min(count, MOST_DECISIONS))
            lines += [("decision", _decision(self._entries, j)) for j in shown]
            if count > MOST_DECISIONS:
                lines.append(("", f"and {count - MOST_DECISIONS} more in result.ranges"))
        worst = sorted(self.constraints, key=lambda c: not c.clearly_missed)
        lines += [("constraint", str(constraint)) for constraint in worst[:MOST_CONSTRAINTS]]
        if len(worst) > MOST_CONSTRAINTS:
            lines.append(("", f"and {len(worst) - MOST_CONSTRAINTS} more in result.constraints"))
        return lines + [("note", note) for note in self.notes]
