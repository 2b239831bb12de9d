"""The study of Auto's parts switches off things that exist, and that matter."""

from pkgutil import resolve_name

import pytest

from models.benchmarks import ablation


@pytest.mark.parametrize("part", ablation.PARTS)
def test_each_patch_changes_something_that_exists(part):
    for target, value in ablation.PARTS[part].patches.items():
        assert repr(resolve_name(f"als_cvx.{target}")) != repr(value)


@pytest.mark.slow
def test_the_command_prints_a_row_for_each_part_and_repeats_no_idle_run(capsys, tmp_path):
    options = [
        "--cases",
        "tickets",
        "--parts",
        "design",
        "shape",
        "--budgets",
        "20",
        "--seeds",
        "2",
        "--folder",
    ]
    ablation.main([*options, str(tmp_path)])
    whole, design, shape = (row.split(" | ") for row in capsys.readouterr().out.splitlines()[2:])
    assert design[0] == "| design" and design[5] == "2" and design[1:4] != whole[1:4]
    assert shape[1:6] == [*whole[1:5], "0"]  # twenty draws are too few to show a shape
