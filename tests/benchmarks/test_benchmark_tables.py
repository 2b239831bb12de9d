"""The page of tables is what its medians give, and new runs replace old medians."""

import json

from models.benchmarks import tables
from models.benchmarks.study import Trial, save


def test_the_page_is_the_one_that_its_command_writes():
    medians = json.loads(tables.MEDIANS.read_text(encoding="utf-8"))
    assert tables.PAGE.read_text(encoding="utf-8") == tables.page(medians)


def test_new_runs_replace_a_median_and_leave_the_peers(tmp_path):
    medians = {"independent": {"tickets": {"draws": 1000, "auto": 0.5, "spsa": 0.06}}, "common": {}}
    runs = {str(seed): {"gap": gap} for seed, gap in enumerate([0.01, 0.02, 0.9])}
    save(Trial("auto", "tickets", "independent", 1000, tmp_path).path, {"runs": runs})
    tables.take_in(medians, tmp_path)
    assert "| tickets | 1,000 | **0.02** | 0.06 | 3 |" in tables.page(medians)
