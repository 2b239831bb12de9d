"""Writes docs/benchmark-tables.md from the median gaps in medians.json.

Run it with `python -m models.benchmarks.tables`. It first takes into that file whatever runs
`models.benchmarks.draws` has left in its folder. So after a change to Auto, only Auto is run again.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np

from models.benchmarks.cases import CASES
from models.benchmarks.contenders import AT_FULL_BUDGETS, CONTENDERS
from models.benchmarks.report import MOST_LEAD, OURS, Report, group_summaries, markdown, two_digits
from models.benchmarks.study import MODES, Trial

MEDIANS = Path(__file__).with_name("medians.json")
PAGE = Path(__file__).parents[2] / "docs" / "benchmark-tables.md"
FEWEST_SEEDS = 3
TITLES = {"independent": "Independent draws", "common": "Common random numbers"}
INTRODUCTION = (
    "# Benchmark tables\n\n"
    "`python -m models.benchmarks.tables` writes this page. Each figure is a median gap, and\n"
    "[Benchmarks](benchmarks.md) gives the method."
)

Medians = dict[str, dict[str, dict[str, Any]]]  # by mode and case: "draws", and each method's gap


def take_in(medians: Medians, folder: Path) -> None:
    for mode in MODES:
        for case, build in CASES.items():
            row = medians[mode].get(case, {"draws": build().budget})
            for method in AT_FULL_BUDGETS:
                seeds = len(Trial(method, case, mode, row["draws"], folder).record()["runs"])
                if seeds >= FEWEST_SEEDS:
                    gaps = Report(folder, seeds).gaps(method, case, mode, row["draws"])
                    assert gaps is not None
                    row[method] = float(two_digits(float(np.median(gaps))))
                    medians[mode][case] = row


def page(medians: Medians) -> str:
    sections = [INTRODUCTION]
    for mode, cases in medians.items():
        methods = [m for m in AT_FULL_BUDGETS if any(m in row for row in cases.values())]
        rows, leads = [], {}
        for case, row in cases.items():
            gaps = {method: row[method] for method in methods if method in row}
            cells = {method: two_digits(gap) for method, gap in gaps.items()}
            winner = min(gaps, key=gaps.__getitem__)
            cells[winner] = f"**{cells[winner]}**"
            peers = [gap for method, gap in gaps.items() if method not in OURS]
            if "auto" in gaps and peers:
                leads[case] = min(min(peers) / gaps["auto"], MOST_LEAD)
                cells["lead"] = two_digits(leads[case])
            rows.append(
                [case, f"{row['draws']:,}", *(cells.get(m, "–") for m in [*methods, "lead"])]
            )
        header = ["Case", "Draws", *(CONTENDERS[method].label for method in methods), "Lead"]
        sections += [
            f"## {TITLES[mode]}",
            "\n".join(group_summaries(leads)),
            markdown(header, rows),
        ]
    return "\n\n".join(sections) + "\n"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=Path, default=Path("output/draws"), help="their folder")
    medians = json.loads(MEDIANS.read_text(encoding="utf-8"))
    take_in(medians, parser.parse_args(arguments).runs)
    MEDIANS.write_text(json.dumps(medians, indent=1) + "\n", encoding="utf-8")
    PAGE.write_text(page(medians), encoding="utf-8")


if __name__ == "__main__":
    main()
