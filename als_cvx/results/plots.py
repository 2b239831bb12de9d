"""Pictures of a result. matplotlib is imported when one is drawn."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from als_cvx.arrays import Array, Indices
from als_cvx.results.history import FIELDS, History
from als_cvx.results.views import LONGEST_SLICED, MOST_SLICES, Entries, ObjectiveView, ResponseView

MOST_INSIDE = 4  # labels in a legend that stands within its panel
MOST_TRACES = 10  # decisions that are drawn against the draws
MOST_PROFILES = 4
MOST_BARS, BAR_WIDTH = 40, 5.0  # in points; more bars than that get thinner
MOST_TICKS = 10
AVERAGES = 12  # that stand for draws which are too noisy to show
LEGEND_DROP = 4.5  # in font sizes, to clear the label of the axis
PANEL = (4.6, 4.0)  # inches
ANSWER, START, MISSED = "C1", "C2", "C3"
RANGE = "95% range for the best"

Panel = Callable[[Any], None]  # draws on the axes that it is given


def plot(
    history: History,
    value: float,
    interval: tuple[float, float],
    entries: Entries | None,
    slices: list[ObjectiveView],
    views: list[ResponseView],
) -> Any:
    """First what was decided and why, then the learned responses, and last the way there."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("plot() needs matplotlib: pip install matplotlib") from error
    table = history.columns()
    along = "draws" if table["draws"].any() else "iteration"
    traces = {name: values for name, values in table.items() if name not in FIELDS}
    panels: list[Panel] = []
    if entries is not None:
        panels += _decision_panels(entries, slices)
    panels += [partial(_plot_curve if len(v.names) == 1 else _plot_contours, v) for v in views]
    # With a log there is nothing to learn along the way, so the path tells little.
    if along == "draws" or not panels:
        panels.append(partial(_plot_progress, table, along, value, interval))
        if 0 < len(traces) <= MOST_TRACES:
            panels.append(partial(_plot_traces, table[along], along, traces))

    columns = 2 if len(panels) in (2, 4) else min(len(panels), 3)
    rows = -(-len(panels) // columns)
    figure = plt.figure(figsize=(PANEL[0] * columns, PANEL[1] * rows), layout="constrained")
    for place, panel in enumerate(panels, 1):
        panel(figure.add_subplot(rows, columns, place))
    return figure


def _decision_panels(entries: Entries, slices: list[ObjectiveView]) -> list[Panel]:
    """A profile of each long variable, the slices, and a list of what those leave out."""
    long = [name for name, own in entries.variables.items() if own.size > LONGEST_SLICED]
    short = [
        j for own in entries.variables.values() if own.size <= LONGEST_SLICED for j in own.flat
    ]
    panels: list[Panel] = [partial(_plot_profile, entries, name) for name in long[:MOST_PROFILES]]
    panels += [partial(_plot_slice, entries, one) for one in slices]
    if len(short) > MOST_SLICES:
        panels.append(partial(_plot_named, entries, np.array(short[:MOST_BARS])))
    return panels


def _plot_slice(entries: Entries, one: ObjectiveView, axes: Any) -> None:
    j, name = one.coordinate, _literal(entries.names[one.coordinate])
    label = "expected, with 95% band"
    if one.discrete:
        axes.errorbar(one.values, one.objective, one.margin, fmt="o", capsize=3, label=label)
        if len(one.values) <= MOST_TICKS:
            axes.set_xticks(one.values, [f"{value:g}" for value in one.values], fontsize="small")
    else:
        axes.plot(one.values, one.objective, linewidth=2, label=label)
        band = one.objective - one.margin, one.objective + one.margin
        axes.fill_between(one.values, *band, alpha=0.25, linewidth=0)
    if one.missed.any():
        missed = one.values[one.missed], one.objective[one.missed]
        axes.plot(*missed, "x", color=MISSED, markersize=5, label="misses a constraint")
    if one.drawn is not None:
        _plot_draws(one, one.drawn, axes)
    elif len(one.tried):
        floor = {"transform": axes.get_xaxis_transform(), "color": "grey", "alpha": 0.5}
        axes.plot(one.tried, np.full(len(one.tried), 0.02), "|", label="values tried", **floor)
    axes.axvline(entries.answer[j], color=ANSWER, label="answer")
    axes.axvline(entries.start[j], color=START, linestyle="--", label="start")
    if not np.isnan(entries.ends[:, j]).any():
        limits = axes.get_xlim()
        # The end values of a menu's range are in it, so they must not sit on its rim.
        rim = np.diff(one.values).min() / 3 if one.discrete and len(one.values) > 1 else 0
        ends = (entries.ends[:, j] + np.array([-rim, rim])).clip(*limits)
        axes.axvspan(*ends, color=ANSWER, alpha=0.2, linewidth=0, label=RANGE)
        axes.set_xlim(limits)
    others = " (the rest set to suit it)" if one.adjusted else " (the rest at the answer)"
    ylabel = f"objective ({'lower' if one.minimised else 'higher'} is better)"
    xlabel = name + others if len(entries.names) > 1 else name
    axes.set(xlabel=xlabel, ylabel=ylabel, title=f"Objective against {name}")
    _legend_below(axes)


def _plot_draws(one: ObjectiveView, drawn: Array, axes: Any) -> None:
    """Each draw, or the averages of neighbours where their scatter would flatten the curve."""
    label = "adjusted draws" if one.carried else "draws"
    tried, style = one.tried, {"s": 9, "alpha": 0.35}
    band = np.r_[one.objective - one.margin, one.objective + one.margin]
    height = np.ptp(band[np.isfinite(band)]) if np.isfinite(band).any() else np.inf
    if len(drawn) >= 2 * AVERAGES and np.nanstd(drawn) > height:
        edges = np.unique(np.quantile(tried, np.linspace(0, 1, AVERAGES + 1), method="nearest"))
        bins = np.searchsorted(edges, tried)
        members = [bins == one_bin for one_bin in np.unique(bins)]
        tried, drawn = np.array([(tried[own].mean(), drawn[own].mean()) for own in members]).T
        label, style = f"averages of {label}", {"s": 20, "alpha": 0.7}
    axes.scatter(tried, drawn, color="grey", zorder=0, label=label, **style)


def _plot_profile(entries: Entries, variable: str, axes: Any) -> None:
    own, name = entries.variables[variable], _literal(variable)
    _plot_entries(entries, own.ravel(), axes)
    axes.set(xlabel="entry", ylabel=name, title=f"Each entry of {name}")
    axes.locator_params(axis="x", integer=True)
    if own.ndim > 1:
        axes.set_xlabel("entry, row by row")
        if len(own) <= MOST_TICKS:
            for first in range(own[0].size, own.size, own[0].size):
                axes.axvline(first - 0.5, color="grey", linewidth=0.5)


def _plot_named(entries: Entries, own: Indices, axes: Any) -> None:
    _plot_entries(entries, own, axes)
    names = [_literal(entries.names[j]) for j in own]
    axes.set_xticks(range(len(own)), names, rotation=90, fontsize="small")
    axes.set(title="Each decision")


def _plot_entries(entries: Entries, own: Indices, axes: Any) -> None:
    places, answer, ends = np.arange(len(own)), entries.answer[own], entries.ends[:, own]
    few = len(own) <= MOST_BARS
    axes.plot(places, answer, "o", color=ANSWER, markersize=4 if few else 1.5, label="answer")
    axes.plot(
        places, entries.start[own], "_", color=START, markersize=6 if few else 2, label="start"
    )
    axes.update_datalim([(0, end) for end in ends[np.isfinite(ends)]])
    axes.autoscale_view()
    limits = axes.get_ylim()
    if not np.isnan(ends).all():
        width = min(BAR_WIDTH, BAR_WIDTH * MOST_BARS / len(own))
        low, high = ends.clip(*limits)  # an open end runs to the edge of the panel
        axes.vlines(places, low, high, color=ANSWER, alpha=0.35, linewidth=width, label=RANGE)
        axes.set_ylim(limits)
    if entries.discrete[own].all() and not (answer % 1).any():
        axes.locator_params(axis="y", integer=True)
    _legend_below(axes)


def _legend_below(axes: Any) -> None:
    """These panels have no empty corner."""
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": LEGEND_DROP}
    axes.legend(fontsize="small", ncols=2, frameon=False, **place)


def _plot_progress(
    table: dict[str, Array], along: str, value: float, interval: tuple[float, float], axes: Any
) -> None:
    axes.plot(table[along], table["value"], label="estimate along the way")
    axes.axhline(value, color=ANSWER, label="answer, 95% interval")
    if np.isfinite(interval).all():
        axes.axhspan(*interval, color=ANSWER, alpha=0.12, linewidth=0)
    axes.set(xlabel=along, ylabel="objective", title="Objective along the way")
    axes.locator_params(axis="x", integer=True, nbins=6)
    axes.legend(fontsize="small")


def _plot_traces(steps: Array, along: str, traces: dict[str, Array], axes: Any) -> None:
    lines = [axes.plot(steps, values, label=name)[0] for name, values in traces.items()]
    sizes = [size for values in traces.values() if (size := np.abs(values).max()) > 1e-6]
    if sizes and max(sizes) > 100 * min(sizes):
        axes.set_yscale("symlog", linthresh=min(sizes) / 2)  # a price beside a quantity
    axes.set(xlabel=along, title="Decisions along the way")
    axes.locator_params(axis="x", integer=True, nbins=6)
    beside = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}
    place = beside if len(lines) > MOST_INSIDE else {}
    # The names go in afterwards, as a legend drops any that begins with an underscore.
    legend = axes.legend(lines, ["name"] * len(lines), fontsize="small", **place)
    for text, name in zip(legend.get_texts(), traces, strict=True):
        text.set_text(_literal(name))


def _plot_curve(view: ResponseView, axes: Any) -> None:
    opacity = float(np.clip(200 / len(view.values), 0.15, 0.7))
    axes.scatter(view.points[:, 0], view.values, s=9, color="grey", alpha=opacity, label=view.label)
    axes.plot(*view.axes, view.mean, linewidth=2, label="learned mean")
    axes.axvline(view.at[0], color="C1", label="answer")
    axes.set(
        xlabel=_literal(view.names[0]),
        ylabel=_literal(view.outcome),
        title=f"Response of {_literal(view.outcome)}",
    )
    axes.legend(fontsize="small")


def _plot_contours(view: ResponseView, axes: Any) -> None:
    dots = axes.scatter(*view.points[:, :2].T, c=view.values, s=9, alpha=0.6)
    axes.figure.colorbar(dots, ax=axes, label=f"{_literal(view.outcome)}, as drawn")
    if np.ptp(view.mean) > 0:
        contours = axes.contour(*view.axes, view.mean, levels=4, colors="black", linewidths=1)
        axes.clabel(contours, fontsize=8)
    axes.plot([], [], color="black", linewidth=1, label="learned mean")
    axes.plot(*view.at[:2], "*", color="C3", markersize=14, label="answer")
    axes.set(
        xlabel=_literal(view.names[0]),
        ylabel=_literal(view.names[1]),
        title=f"Response of {_literal(view.outcome)}",
    )
    axes.legend(fontsize="small")


def _literal(name: str) -> str:
    """Keeps matplotlib from reading text between two dollar signs as mathematics."""
    return name.replace("$", r"\$")
