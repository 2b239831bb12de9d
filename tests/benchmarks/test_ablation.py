"""The study of Auto's parts switches off things that exist, and that matter."""

from pkgutil import resolve_name

import pytest

from models.benchmarks import ablation


@pytest.mark.parametrize("part", ablation.PARTS)
def test_each_patch_changes_something_that_exists(part):
    for target, value in ablation.PARTS[part].items():
        assert repr(resolve_name(f"als_cvx.{target}")) != repr(value)


@pytest.mark.slow
def test_the_command_prints_a_ratio_for_each_part(capsys):
    ablation.main(["tickets", "--parts", "design", "--budget", "30", "--seeds", "2"])
    part, ratio, *_ = capsys.readouterr().out.splitlines()[1].split()
    assert part == "design" and 0 < float(ratio) != 1
