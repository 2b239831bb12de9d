"""The tables of gaps on SimOpt's problems, from the runs on disk."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from models.benchmarks.report import MOST_LEAD, lead_summary, markdown, two_digits
from models.benchmarks.simopt.study import Trial, end_values
from models.benchmarks.simopt.task import Task
from models.benchmarks.study import MODES

LABELS = {
    "auto": "Auto",
    "astrodf": "ASTRO-DF",
    "neldmd": "Nelder–Mead",
    "strong": "STRONG",
    "spsa": "SPSA",
    "adam": "Adam",
    "aloe": "ALOE",
    "rndsrch": "Random search",
    "fcsa": "FCSA",
    "dasso": "DASSO",
    "optuna": "Optuna",
}


@dataclass(frozen=True)
class Entry:
    """A method's runs on a task."""

    gap: float  # the median
    worst: float
    value: float  # the objective's median
    held: int  # runs in which every random constraint holds


@dataclass(frozen=True)
class Report:
    folder: Path
    seeds: int

    def entry(self, trial: Trial) -> Entry | None:
        if (scores := trial.scores(self.seeds)) is None:
            return None
        ends = end_values(trial.task, self.folder)
        gaps = [trial.task.gap(score, *ends) for score in scores]
        value = float(np.median([score.value for score in scores]))
        held = sum(score.excess <= 0 for score in scores)
        return Entry(float(np.median(gaps)), max(gaps), value, held)

    def entries(self, task: Task, mode: str) -> dict[str, Entry]:
        """Where draws are common, a solver may also ignore that, if it then does better."""
        entries = {}
        for method in ("auto", *task.solvers):
            modes = MODES if mode == "common" and method != "auto" else [mode]
            found = [self.entry(Trial(method, task, m, self.folder)) for m in modes]
            if found[-1] is not None:
                entries[method] = min(filter(None, found), key=lambda entry: entry.gap)
        return entries

    def tables(self, tasks: list[Task], mode: str) -> str:
        """Median gaps in Markdown. The lead is the best solver's median gap over Auto's."""
        blocks = [f"Median gap over {self.seeds} seeds, with {mode} draws:"]
        for kind in dict.fromkeys(task.kind for task in tasks):
            group = [task for task in tasks if task.kind == kind]
            blocks += self.table(group, mode, f"{kind} problems")
        return "\n\n".join(blocks)

    def table(self, tasks: list[Task], mode: str, kind: str) -> list[str]:
        solvers = [solver for task in tasks for solver in task.solvers]
        labels = {method: LABELS[method] for method in ("auto", *solvers)}
        labels |= {"lead": "Lead", "worst": "Auto's worst"}
        if not all(task.constraint for task in tasks):
            labels["value"] = "Auto's value"
        labels["best"] = "Best known"
        rows, leads = [], {}
        for task in tasks:
            entries = self.entries(task, mode)
            cells = {method: self.cell(task, entry, entries) for method, entry in entries.items()}
            if ours := entries.pop("auto", None):
                cells["worst"], cells["value"] = two_digits(ours.worst), _value(ours.value)
                cells["best"] = _value(end_values(task, self.folder)[1])
            if ours and entries:
                leads[task.name] = min(min(e.gap for e in entries.values()) / ours.gap, MOST_LEAD)
                cells["lead"] = two_digits(leads[task.name])
            rows.append([task.name, f"{task.budget:,}", *(cells.get(key, "–") for key in labels)])
        table = markdown(["Problem", "Draws", *labels.values()], rows)
        return [table, lead_summary(leads, f"{len(leads)} {kind}")] if leads else [table]

    def cell(self, task: Task, entry: Entry, row: dict[str, Entry]) -> str:
        text = two_digits(entry.gap)
        if entry.gap == min(other.gap for other in row.values()):
            text = f"**{text}**"
        if task.constraint:
            text += f" (costs {_value(entry.value)}, holds in {entry.held} of {self.seeds})"
        return text


def _value(value: float) -> str:
    return np.format_float_positional(value, precision=4, fractional=False, trim="-")
