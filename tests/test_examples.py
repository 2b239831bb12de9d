"""The example models, as their commands run them."""

import re
from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest

from models import advertising, chain, facility, markdown, price_ladder, pricing
from models.benchmarks.markdown import season_loss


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


def true_advertising():
    """The spend, the profit and the limit of the example, solved with its response known."""
    spend, halfway = cp.Variable(len(advertising.CHANNELS), nonneg=True), advertising.HALFWAY
    orders = advertising.CEILING @ (1 - cp.multiply(halfway, cp.inv_pos(spend + halfway)))
    profit, limit = advertising.MARGIN * orders - cp.sum(spend), cp.sum(spend) <= advertising.BUDGET
    cp.Problem(cp.Maximize(profit), [limit]).solve()
    return spend, profit, limit


def share_of_best_profit(amounts):
    spend, profit, _ = true_advertising()
    best, spend.value = profit.value, np.maximum(amounts, 0)
    return profit.value / best


@pytest.mark.slow
def test_advertising_prints_the_best_spend(capsys):
    advertising.main()
    text = capsys.readouterr().out
    amounts = [float(re.search(rf"{name} +(\S+)", text)[1]) for name in advertising.CHANNELS]
    assert sum(amounts) == pytest.approx(advertising.BUDGET, abs=0.2)
    assert share_of_best_profit(amounts) > 0.98


@pytest.mark.slow
@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="100 draws leave a shadow price off by more in one run of seven, and this is one",
)
def test_advertising_prints_the_worth_of_more(capsys):
    advertising.main()
    worth = float(re.search(r"would add (\S+)", capsys.readouterr().out)[1])
    assert worth == pytest.approx(true_advertising()[2].dual_value, abs=0.1)


@pytest.mark.slow
def test_the_worth_of_more_advertising_is_right_on_average():
    worths = []
    for seed in range(8):
        problem, _ = advertising.build()
        problem.solve(budget=100, seed=seed)
        worths.append(problem.constraints[0].dual_value)
    assert np.mean(worths) == pytest.approx(true_advertising()[2].dual_value, abs=0.07)


@pytest.mark.slow
def test_the_markdown_is_within_a_percent_of_dynamic_programming(monkeypatch):
    calls, season = [], markdown.season
    monkeypatch.setattr(
        markdown, "season", lambda price, rng: calls.append(price) or season(price, rng)
    )
    assert 0 <= season_loss(markdown.DRAWS, seed=0) < 0.01
    assert len(calls) <= markdown.DRAWS + markdown.WEEKS  # and one for each week's real sales


def printed_prices(text):
    return {shop: float(price) for shop, price in re.findall(r"(?m)^(\w+) +(\d+\.\d+) ", text)}


@pytest.mark.slow
def test_each_shop_of_the_chain_gets_nearly_its_best_profit(capsys):
    def profit(shop, price):
        return (price - chain.UNIT_COST) * chain.mean_units(shop, price)

    chain.main([])
    text = capsys.readouterr().out
    prices = printed_prices(text)
    for shop, (_, elasticity) in chain.SHOPS.items():
        best = chain.UNIT_COST * elasticity / (elasticity - 1)
        assert profit(shop, prices[shop]) > 0.98 * profit(shop, best)
    assert "row 98" in text  # the festival


def test_the_chain_takes_a_file_with_other_names_and_numbered_shops(capsys, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "own.csv"
    prices, stores = rng.uniform(4, 12, 80), np.repeat([101, 102], 40)
    sold = rng.normal(np.where(stores == 101, 20, 26) - 1.5 * prices, 0.3)
    rows = np.column_stack([stores, prices, sold])
    np.savetxt(path, rows, "%d;%.2f;%.1f", header="Store;Price;Sold", comments="")
    chain.main([str(path), "--shop", "store", "--units", "sold", "--cost", "2"])
    expected = {"101": 23 / 3, "102": 29 / 3}
    assert printed_prices(capsys.readouterr().out) == pytest.approx(expected, abs=0.3)
    with pytest.raises(SystemExit):
        chain.main([str(path), "--cost", "2"])
    assert "no column 'units'" in capsys.readouterr().err
