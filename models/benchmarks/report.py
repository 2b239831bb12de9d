"""The table of gaps and the figure of gap against draws, from the runs on disk."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from models.benchmarks.cases import FURTHER, HELD_OUT, STANDARD, UNSEEN
from models.benchmarks.contenders import AT_FULL_BUDGETS, CONTENDERS, PEERS
from models.benchmarks.study import MODES, Trial

MOST_LEAD = 100  # so that no one case carries the mean
OURS = ("auto", "classic")
GROUPS = {"standard": STANDARD, "further": FURTHER, "held-out": HELD_OUT, "unseen": UNSEEN}
STYLES = {  # colours that stay apart under colour blindness, and a marker each
    "auto": ("#0072B2", "o"),
    "classic": ("#56B4E9", "o"),
    "spsa": ("#D55E00", "s"),
    "cma": ("#E69F00", "^"),
    "bobyqa": ("#009E73", "D"),
    "astro": ("#CC79A7", "v"),
}


@dataclass(frozen=True)
class Report:
    folder: Path
    seeds: int
    methods: tuple[str, ...] = AT_FULL_BUDGETS

    def gaps(self, method: str, case: str, mode: str, budget: int) -> np.ndarray | None:
        """Where draws are common, a peer may also ignore that, if it then does better."""
        modes = MODES if mode == "common" and method in PEERS else [mode]
        found = [Trial(method, case, m, budget, self.folder).gaps(self.seeds) for m in modes]
        if found[-1] is None:
            return None
        return min((gaps for gaps in found if gaps is not None), key=np.median)

    def table(self, budgets: dict[str, int], mode: str) -> str:
        """Median gaps in Markdown. The lead is the best peer's median gap over Auto's."""
        labels = {method: CONTENDERS[method].label for method in self.methods}
        labels |= {"lead": "Lead", "worst": "Auto's worst"}
        rows, leads = [], {}
        for case, budget in budgets.items():
            found = {method: self.gaps(method, case, mode, budget) for method in self.methods}
            medians = {m: float(np.median(gaps)) for m, gaps in found.items() if gaps is not None}
            cells = {method: two_digits(median) for method, median in medians.items()}
            if medians:
                winner = min(medians, key=medians.__getitem__)
                cells[winner] = f"**{cells[winner]}**"
            if (ours := found["auto"]) is not None:
                cells["worst"] = two_digits(ours.max())
                if rivals := [gap for method, gap in medians.items() if method not in OURS]:
                    leads[case] = min(min(rivals) / medians["auto"], MOST_LEAD)
                    cells["lead"] = two_digits(leads[case])
            rows.append([case, f"{budget:,}", *(cells.get(key, "–") for key in labels)])
        title = f"Median gap over {self.seeds} seeds, with {mode} draws:"
        table = markdown(["Case", "Draws", *labels.values()], rows)
        return "\n".join([title, "", table, "", *group_summaries(leads)])

    def figure(self, budgets: dict[str, list[int]], mode: str) -> Any:
        """A panel for each case. Every point is a separate set of runs, on that budget."""
        from matplotlib.figure import Figure

        columns = min(len(budgets), 3)
        rows = -(-len(budgets) // columns)
        figure = Figure(figsize=(max(3.2 * columns, 7.5), 2.5 * rows + 0.9), layout="constrained")
        lines = {}
        for index, (case, steps) in enumerate(budgets.items()):
            axes = figure.add_subplot(rows, columns, index + 1, xscale="log", yscale="log")
            for method in self.methods:
                found = {step: self.gaps(method, case, mode, step) for step in steps}
                if known := {step: gaps for step, gaps in found.items() if gaps is not None}:
                    lines[CONTENDERS[method].label] = _curve(axes, method, known)
            _label(axes, case.replace("_", " "), steps)
        figure.supxlabel(f"Budget, in {mode} draws", fontsize=11)
        figure.supylabel("Median gap (lower is better)", fontsize=11)
        figure.legend(lines.values(), lines, loc="outside upper center", ncols=6, frameon=False)
        return figure


def _curve(axes: Any, method: str, gaps: dict[int, np.ndarray]) -> Any:
    low, median, high = np.quantile(list(gaps.values()), [0.25, 0.5, 0.75], axis=1)
    colour, marker = STYLES[method]
    style: dict[str, Any] = {"linewidth": 1.2, "markersize": 4}
    if method == "auto":
        axes.fill_between(list(gaps), low, high, color=colour, alpha=0.15, linewidth=0)
        style = {"linewidth": 2.6, "markersize": 6, "zorder": 3}
    elif method == "classic":
        style["linestyle"] = "--"
    return axes.plot(list(gaps), median, color=colour, marker=marker, **style)[0]


def _label(axes: Any, title: str, steps: list[int]) -> None:
    axes.set_title(title, fontsize=11)
    axes.set_xticks(steps, [f"{step:,}" for step in steps])
    low, high = axes.get_ylim()
    if high < 100 * low:  # powers of ten alone would leave one label, or none
        axes.yaxis.get_major_locator().set_params(subs=(1, 2, 5))
    axes.yaxis.set_major_formatter(lambda value, _: two_digits(value))
    axes.minorticks_off()
    axes.grid(axis="y", color="0.92")
    axes.spines[["top", "right"]].set_visible(False)


def group_summaries(leads: dict[str, float]) -> list[str]:
    groups = {
        name: {case: lead for case, lead in leads.items() if case in members}
        for name, members in GROUPS.items()
    }
    groups = {name: group for name, group in groups.items() if group}
    lines = [lead_summary(group, f"{len(group)} {name} cases") for name, group in groups.items()]
    if len(groups) > 1:
        lines.append(lead_summary(leads, f"all {len(leads)} cases"))
    return lines


def lead_summary(leads: dict[str, float], subject: str) -> str:
    mean, least = stats.gmean(list(leads.values())), min(leads, key=leads.__getitem__)
    return (
        f"- On {subject}, the lead's geometric mean is {two_digits(mean)}, "
        f"and its least is {two_digits(leads[least])} ({least})."
    )


def markdown(header: list[str], rows: list[list[str]]) -> str:
    """A table with names in its first column and figures in the rest."""
    rule = ["---", *["--:"] * (len(header) - 1)]
    return "\n".join("| " + " | ".join(row) + " |" for row in [header, rule, *rows])


def two_digits(value: float) -> str:
    """Two significant digits, with no exponent to decode."""
    return np.format_float_positional(value, precision=2, fractional=False, trim="-")
