"""The benchmark on logs, with a made-up file in place of a real one."""

import numpy as np
import pandas as pd
import pytest

from models.benchmarks.logs.__main__ import main, trial
from models.benchmarks.logs.worlds import LOGS, World


@pytest.fixture
def folder(tmp_path):
    rng = np.random.default_rng(0)
    shop, price, display = rng.integers(12, size=480), rng.uniform(1.6, 4, 480), rng.random(480)
    volume = 1000 * (1 + shop) * price**-2.5 * np.exp(display + 0.1 * rng.standard_normal(480))
    names = [f"shop {i}" for i in shop]
    frame = pd.DataFrame({"RETAILER": names, "VOLUME": volume, "DISP": display, "PRICE": price})
    frame.to_csv(tmp_path / "cheese.csv", index=False)
    return tmp_path


def test_a_truth_is_fitted_to_the_file(folder):
    log = World(LOGS["cheese"], folder).sample("cheese-60", "loglog", 0)
    low, high = log.truth(np.array([[2.0], [4.0]]), log.controls[0])[:, 0]
    assert np.log2(high / low) == pytest.approx(-2.5, abs=0.06)
    assert len(log.prices) == 60 and log.context.RETAILER.nunique() == 3


@pytest.mark.slow
def test_the_right_regression_and_als_cvx_lose_little(folder):
    ours, linear, loglog, *_ = trial(folder, "cheese-600", ("loglog", 0))
    assert max(ours, loglog) < 0.005 < linear


def test_a_missing_file_is_named(folder, capsys):
    with pytest.raises(SystemExit):
        main([str(folder), "tuna2-60"])
    assert "tuna.csv is missing" in capsys.readouterr().err
