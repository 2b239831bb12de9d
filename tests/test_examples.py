"""The example models, as their commands run them."""

import re

import numpy as np
import pytest

from models import facility, pricing


def printed_interval(text):
    found = re.search(r"objective +(\S+) \(95% interval (\S+) to (\S+)\)", text)
    return tuple(map(float, found.groups()))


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
