"""The spam model and its data."""

import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from sklearn import datasets

from models import spam
from models.benchmarks.cases.standard import Spam

REAL = Path(os.environ.get("SPAMBASE", Path(__file__).parents[3] / "shared/data/spambase.data"))


def test_a_file_gives_the_seven_features_and_the_label(table, spambase):
    np.testing.assert_array_equal(spam.load(spambase), table[:, [6, 15, 22, 24, 25, 26, 45, 57]])


def test_without_a_path_the_same_table_comes_from_a_mock_of_openml(table, spambase, monkeypatch):
    def fetch(*, data_id, as_frame, parser):
        assert (data_id, as_frame) == (44, False)
        labels = table[:, -1].astype(int).astype(str).astype(object)  # OpenML's classes are text
        return SimpleNamespace(data=table[:, :-1], target=labels)

    monkeypatch.setattr(datasets, "fetch_openml", fetch)
    np.testing.assert_array_equal(spam.load(), spam.load(spambase))


def test_without_a_network_the_error_says_where_to_get_the_file(monkeypatch):
    def fetch(**_):
        raise OSError("no route")

    monkeypatch.setattr(datasets, "fetch_openml", fetch)
    with pytest.raises(OSError, match=r"no route.*doi\.org.*give its path"):
        spam.load()


@pytest.mark.parametrize("text", ["a,b\n1,2\n", "1,2,0\n", ",".join(["2"] * 58)])
def test_another_file_is_refused_by_name(text, tmp_path):
    (path := tmp_path / "other.csv").write_text(text)
    with pytest.raises(ValueError, match=r"other\.csv is not [Ss]pambase"):
        spam.load(path)


def test_the_model_costs_what_the_papers_formula_does(spambase):
    case = Spam(0.7, spam.load(spambase))
    problem, weights, intercept = spam.build(case.rows, 0.7)
    x = np.array([1, 0.5, -1, 0, -1.4, 1.4, -0.3, 0.2])
    weights.value, intercept.value = x[:7], x[7]
    found = problem.evaluate(20_000, seed=0)
    assert found.value == pytest.approx(case.true(x), abs=np.ptp(found.interval))


@pytest.mark.slow
def test_the_command_prints_a_filter_that_beats_guessing(spambase, capsys):
    spam.main(["--data", spambase, "--budget", "600"])
    lines = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    weights = np.array(lines["weights"].strip("[]").split(), dtype=float)
    x = np.r_[weights, float(lines["intercept"])]
    assert Spam(0.5, spam.load(spambase)).true(x) < np.log(2)


@pytest.mark.skipif(not REAL.exists(), reason="set SPAMBASE to the path of spambase.data")
def test_the_optima_on_the_real_data():
    mails = spam.load(REAL)
    optima = [Spam(kappa, mails).descend(np.zeros(8)) for kappa in spam.RADIUS]
    assert optima == pytest.approx([0.3602, 0.3874, 0.4056, 0.4178, 0.4315], abs=1e-4)
