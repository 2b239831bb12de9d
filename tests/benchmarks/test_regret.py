"""The study of what runs give up scores every draw by the truth."""

import numpy as np
import pytest

from models.benchmarks import regret


def test_the_score_is_the_mean_loss_of_all_draws():
    tried = 23 / 3 + np.array([[0.0], [0.0], [1.0], [-2.0]])
    assert regret.given_up(regret.Shops(), tried) == pytest.approx(1.5 * (1 + 4) / 4)


@pytest.mark.slow
def test_the_command_scores_each_method(capsys):
    regret.main(["shops", "--budget", "30", "--seeds", "1"])
    name, best, *scores = capsys.readouterr().out.splitlines()[1].split()
    assert name == "shops" and float(best) == pytest.approx(-48.17)
    assert len(set(scores)) == len(regret.METHODS) and min(map(float, scores)) > 0
