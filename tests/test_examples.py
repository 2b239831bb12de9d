"""The example models, as their commands run them."""

import re
from itertools import combinations

import numpy as np
import pytest

from models import facility, price_ladder, pricing


def printed_interval(text):
    found = re.search(r"objective +(\S+) \(95% interval (\S+) to (\S+)\)", text)
    return tuple(float(number.replace(",", "")) for number in found.groups())


@pytest.mark.slow
def test_pricing_prints_a_cost_near_the_optimum(capsys):
    pricing.main()
    value, low, high = printed_interval(capsys.readouterr().out)
    assert low < value < high
    assert abs(value + 57.902) < high - low


@pytest.mark.slow
def test_facility_prints_its_places_and_draws_its_map(capsys, tmp_path):
    facility.main(["--budget", "600", "--map", str(tmp_path / "map.png")])
    text = capsys.readouterr().out
    places = np.array(re.findall(r"at \((\S+), (\S+)\)", text), float)
    assert places.shape == (5, 2)
    value, low, high = printed_interval(text)
    assert low < value < high < -90  # a random layout costs about -58
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_price_ladder_prints_a_ladder_near_the_best_of_all(capsys):
    def profit(prices):
        return (prices - price_ladder.UNIT_COST) @ price_ladder.mean_sales(prices)

    rising = np.array(list(combinations(price_ladder.MENU, 3)))
    ladders = rising[(np.diff(rising).round(2) >= price_ladder.LEAST_GAP).all(axis=1)]
    price_ladder.main()
    text = capsys.readouterr().out
    prices = np.array(re.search(r"prices +\[(.+)\]", text)[1].split(), float)
    assert np.isclose(ladders, prices).all(axis=1).any()
    assert profit(prices) > 0.97 * max(map(profit, ladders))
    value, low, high = printed_interval(text)
    assert abs(value - profit(prices)) < high - low
    assert "contradict" not in text
