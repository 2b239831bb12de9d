"""Pictures of a result. matplotlib is imported when one is drawn."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from als_cvx.arrays import Array
from als_cvx.methods.auto.belief import Belief
from als_cvx.methods.dataset import Dataset, Draws
from als_cvx.modeling.model import Model
from als_cvx.posterior.surface import Surface
from als_cvx.results.history import FIELDS, History

MOST_INSIDE = 4  # labels in a legend that stands within its panel
MOST_LABELS, MOST_VIEWS, MOST_DOTS = 10, 4, 2000


@dataclass(frozen=True)
class ResponseView:
    """One outcome against the one or two decisions that move it."""

    names: list[str]
    outcome: str
    points: Array
    values: Array
    at: Array  # the returned decision, and then any context
    box: Array  # that the fit speaks for
    surface: Surface
    column: int

    def grid(self, *axes: Array) -> Array:
        """The learned mean on a grid of the decisions."""
        mesh = np.meshgrid(*axes)
        points = np.tile(self.at, (mesh[0].size, 1))
        points[:, : len(axes)] = np.column_stack([axis.ravel() for axis in mesh])
        return self.surface(points)[0, :, self.column].reshape(mesh[0].shape)

    def window(self, j: int) -> Array:
        """The stretch of decision `j` that the fit speaks for."""
        low, high = self.box[:, j].clip(self.points[:, j].min(), self.points[:, j].max())
        return np.linspace(low, high, 60)

    @property
    def label(self) -> str:
        return "draws in like contexts" if len(self.at) > len(self.names) else "draws"


def response_views(model: Model, belief: Belief, answer: Array) -> list[ResponseView]:
    """The first few outcomes that one or two decisions move."""
    views = []
    names = model.decisions.entry_names()
    sources = zip(model.signatures, belief.datasets, belief.posteriors, strict=True)
    for signature, dataset, posterior in sources:
        if len(dataset.inputs) in (1, 2):
            draws = _dots(dataset)
            axes, at = [_literal(names[j]) for j in dataset.inputs], dataset.locate(answer)
            fit = posterior.box, posterior.surface
            views += [
                ResponseView(axes, _literal(name), draws.points, draws.outcomes[:, j], at, *fit, j)
                for j, name in enumerate(signature.outcomes.entry_names()[:MOST_VIEWS])
            ]
    return views[:MOST_VIEWS]


def _dots(dataset: Dataset) -> Draws:
    """The draws to show. With context, the third that is most like the one decided for."""
    draws = dataset.draws[:: 1 + len(dataset.draws) // (3 * MOST_DOTS)]
    if len(dataset.context):
        features = draws.points[:, len(dataset.inputs) :]
        distance = (((features - dataset.context) / (features.std(axis=0) + 1e-300)) ** 2).sum(
            axis=1
        )
        draws = draws[distance <= np.quantile(distance, 1 / 3)]
    return draws[:: 1 + len(draws) // MOST_DOTS]


def plot(
    history: History, value: float, interval: tuple[float, float], views: list[ResponseView]
) -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("plot() needs matplotlib: pip install matplotlib") from error
    panels = 2 + len(views)
    columns = panels if panels <= 3 else 2
    rows = -(-panels // columns)
    figure = plt.figure(figsize=(4.6 * columns, 3.6 * rows), layout="constrained")
    cost, path, *others = (figure.add_subplot(rows, columns, i + 1) for i in range(panels))
    table = history.columns()
    along = "draws" if table["draws"].any() else "iteration"

    cost.plot(table[along], table["value"], label="estimate along the way")
    cost.axhline(value, color="C1", label="returned decision, 95% interval")
    if np.isfinite(interval).all():
        cost.axhspan(*interval, color="C1", alpha=0.25, linewidth=0)
    cost.set(xlabel=along, ylabel="objective", title="Objective")
    cost.legend(fontsize="small")
    _plot_decisions(path, table[along], {k: v for k, v in table.items() if k not in FIELDS})
    path.set(xlabel=along, title="Decisions")
    for axes in (cost, path):
        axes.locator_params(axis="x", integer=True, nbins=6)
    for axes, view in zip(others, views, strict=True):
        (_plot_curve if len(view.names) == 1 else _plot_contours)(axes, view)
    return figure


def _plot_decisions(axes: Any, along: Array, columns: dict[str, Array]) -> None:
    """With many entries, each variable gets one colour and one label."""
    colours: dict[str, str] = {}
    lines = {}
    for name, values in columns.items():
        label = _literal(name if len(columns) <= MOST_LABELS else name.partition("[")[0])
        colour = colours.setdefault(label, f"C{len(colours)}")
        (lines[label],) = axes.plot(along, values, color=colour, label=label)
    sizes = [size for values in columns.values() if (size := np.abs(values).max()) > 1e-6]
    if len(columns) <= MOST_LABELS and sizes and max(sizes) > 100 * min(sizes):
        axes.set_yscale("symlog", linthresh=min(sizes) / 2)  # a price beside a quantity
    beside = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}
    place = beside if len(lines) > MOST_INSIDE else {}
    # The names go in afterwards, as a legend drops any that begins with an underscore.
    legend = axes.legend(list(lines.values()), ["name"] * len(lines), fontsize="small", **place)
    for text, label in zip(legend.get_texts(), lines, strict=True):
        text.set_text(label)


def _literal(name: str) -> str:
    """Keeps matplotlib from reading text between two dollar signs as mathematics."""
    return name.replace("$", r"\$")


def _plot_curve(axes: Any, view: ResponseView) -> None:
    opacity = float(np.clip(200 / len(view.values), 0.15, 0.7))
    axes.scatter(view.points[:, 0], view.values, s=9, color="grey", alpha=opacity, label=view.label)
    axes.plot(view.window(0), view.grid(view.window(0)), linewidth=2, label="learned mean")
    axes.axvline(view.at[0], color="C1", label="returned decision")
    axes.set(xlabel=view.names[0], ylabel=view.outcome, title=f"Response of {view.outcome}")
    axes.legend(fontsize="small")


def _plot_contours(axes: Any, view: ResponseView) -> None:
    dots = axes.scatter(*view.points[:, :2].T, c=view.values, s=9, alpha=0.6)
    axes.figure.colorbar(dots, ax=axes, label=f"{view.outcome}, as drawn")
    grid = view.window(0), view.window(1)
    if np.ptp(mean := view.grid(*grid)) > 0:
        axes.clabel(axes.contour(*grid, mean, levels=4, colors="black", linewidths=1), fontsize=8)
    axes.plot([], [], color="black", linewidth=1, label="learned mean")
    axes.plot(*view.at[:2], "*", color="C3", markersize=14, label="returned decision")
    axes.set(xlabel=view.names[0], ylabel=view.names[1], title=f"Response of {view.outcome}")
    axes.legend(fontsize="small")
