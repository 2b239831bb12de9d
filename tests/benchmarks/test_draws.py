"""The comparison with peers: that they work, and that tuning, keeping and scoring are fair."""

import json
from dataclasses import replace

import numpy as np
import pytest

import als_cvx as als
from models.benchmarks import draws, peers
from models.benchmarks.cases import CASES
from models.benchmarks.contenders import AT_FULL_BUDGETS, CONTENDERS, PEERS, Contender, grid
from models.benchmarks.report import Report
from models.benchmarks.study import TUNING_SEEDS, Trial, tune


@pytest.fixture
def calls(monkeypatch):
    """Replaces SPSA by a method that returns its setting as the price, and notes each call."""
    made = []

    def run(case, seed, budget, common, price):
        made.append((seed, price))
        return np.array([price])

    monkeypatch.setitem(CONTENDERS, "spsa", Contender("SPSA", run, grid(price=(10.0, 30.0, 50.0))))
    return made


def keep(folder, method, case, mode, gaps):
    path = Trial(method, case, mode, 100, folder).path
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps({"runs": {seed: {"gap": gap} for seed, gap in enumerate(gaps)}}))


@pytest.mark.parametrize("name", PEERS)
def test_a_peer_solves_an_easy_case_the_same_way_twice(name):
    peer, case = PEERS[name], CASES["tickets"]()
    if not peer.installed:
        pytest.skip("needs the bench extra")
    first, second = (peer.run(case, 0, 1000, True, **peer.settings[0]) for _ in range(2))
    assert first == second
    assert case.gap(first, case.start(0)) < 0.2


@pytest.mark.parametrize("common", [False, True])
def test_only_common_draws_repeat_their_noise(common):
    box = peers.BlackBox(CASES["spread"](), seed=0, budget=30, common=common)
    first, again, other = (box(box.start, 10, stream) for stream in (0, 0, 1))
    assert (first == again) == common
    assert first != other
    assert box.draws == 30


def test_a_peer_that_overspends_is_caught():
    def greedy(box):
        box(box.start, 11, 0)

    with pytest.raises(AssertionError, match="11 draws were made on a budget of 10"):
        peers.run(greedy, CASES["spread"](), 0, 10, False)


def test_peers_draw_on_the_simplex():
    case = CASES["portfolio"]()
    assert case.from_unit(np.array([0.9, 0.5, 0.1, -3, 0])) == pytest.approx([0.7, 0.3, 0, 0, 0])


def test_tuning_is_not_fooled_by_a_lucky_start():
    def gap(seed, setting):
        return 0.05 if setting["size"] == 1 and seed < 2 else 1 / setting["size"]

    assert tune(grid(size=(1, 2, 9, 3)), gap, range(5)) == {"size": 9}


def test_settings_are_tuned_on_other_seeds_and_runs_are_made_once(tmp_path, calls):
    trial, case = Trial("spsa", "tickets", "independent", 100, tmp_path), CASES["tickets"]()
    trial.complete(2)
    assert {seed for seed, _ in calls[:-2]} == set(TUNING_SEEDS)
    assert calls[-2:] == [(0, 30), (1, 30)]
    assert trial.gaps(3) is None
    calls.clear()
    trial.complete(3)
    assert calls == [(2, 30)]
    assert trial.gaps(3) == pytest.approx([case.gap([30], case.start(seed)) for seed in range(3)])


def test_redo_forgets_only_the_chosen_methods(tmp_path, calls):
    keep(tmp_path, "auto", "tickets", "common", [0.5])
    command = f"tickets --methods spsa --seeds 1 --modes common --no-figure --output {tmp_path}"
    counts = []
    for extra in ([], [], ["--redo"]):
        draws.main([*command.split(), *extra])
        counts.append(len(calls))
    assert counts[0] == counts[1] == counts[2] / 2
    assert Trial("auto", "tickets", "common", 100, tmp_path).gaps(1) == [0.5]


def test_a_failed_run_is_reported_and_counts_against_its_method(tmp_path, monkeypatch, capsys):
    def fail(*_):
        raise als.SolveError("no luck")

    monkeypatch.setitem(CONTENDERS, "auto", replace(CONTENDERS["auto"], run=fail))
    draws.main(["--quick", "--methods", "auto", "--no-figure", "--output", str(tmp_path)])
    printed = capsys.readouterr()
    assert "no luck" in printed.err
    assert "| tickets | 80 | **1** |" in printed.out


def test_the_lead_is_over_the_best_peer_in_either_mode(tmp_path):
    keep(tmp_path, "auto", "pricing", "common", [0.001, 0.002, 0.5])
    keep(tmp_path, "classic", "pricing", "common", [0.003] * 3)  # not a peer
    keep(tmp_path, "spsa", "pricing", "common", [0.02] * 3)
    keep(tmp_path, "spsa", "pricing", "independent", [0.008] * 3)
    keep(tmp_path, "cma", "pricing", "common", [0.01] * 3)
    keep(tmp_path, "auto", "spread", "common", [-1e-12] * 3)
    keep(tmp_path, "cma", "spread", "common", [0.01] * 3)
    table = Report(tmp_path, 3).table({"pricing": 100, "spread": 100}, "common")
    assert "| pricing | 100 | **0.002** | 0.003 | 0.008 | 0.01 | – | – | 4 | 0.5 |" in table
    assert "geometric mean is 20, and its least is 4 (pricing)" in table  # spread counts as 100


def test_each_group_of_cases_has_its_own_summary(tmp_path):
    leads = {"pricing": 3, "tickets": 5, "maize": 2, "radio": 8}
    for case, lead in leads.items():
        keep(tmp_path, "auto", case, "independent", [0.01])
        keep(tmp_path, "cma", case, "independent", [0.01 * lead])
    table = Report(tmp_path, 1).table(dict.fromkeys(leads, 100), "independent")
    assert [line for line in table.splitlines() if line.startswith("- ")] == [
        "- On 1 standard cases, the lead's geometric mean is 3, and its least is 3 (pricing).",
        "- On 1 further cases, the lead's geometric mean is 5, and its least is 5 (tickets).",
        "- On 2 held-out cases, the lead's geometric mean is 4, and its least is 2 (maize).",
        "- On all 4 cases, the lead's geometric mean is 3.9, and its least is 2 (maize).",
    ]


@pytest.mark.slow
def test_the_quick_command_runs_all_that_is_installed(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(CONTENDERS, "astro", replace(CONTENDERS["astro"], needs="no_such_module"))
    classic = CONTENDERS["classic"]
    monkeypatch.setitem(CONTENDERS, "classic", replace(classic, settings=classic.settings[:2]))
    draws.main(["--quick", "--output", str(tmp_path)])
    printed = capsys.readouterr()
    assert "ASTRO-DF. Use pip install" in printed.err
    assert "failed" not in printed.err
    rows = [line.split(" | ") for line in printed.out.splitlines() if line.startswith("| tickets")]
    assert len(rows) == 2
    installed = [CONTENDERS[method].installed for method in AT_FULL_BUDGETS]
    for row in rows:
        assert [cell != "–" for cell in row[2:8]] == installed
    assert (tmp_path / "quick/draws.png").read_bytes().startswith(b"\x89PNG")


def test_an_unknown_case_lists_the_known_ones(capsys):
    with pytest.raises(SystemExit):
        draws.main(["prising"])
    assert "no case 'prising'. Choose from pricing" in capsys.readouterr().err


def test_a_small_budget_is_judged_against_the_best_of_its_own_peers(tmp_path, capsys):
    gaps = {"auto": 0.01, "botorch": 0.05, "thompson": 0.03, "quadratic": 0.2, "spsa": 0.001}
    for method, gap in gaps.items():
        keep(tmp_path, method, "pricing", "independent", [gap])
    draws.main(f"pricing --budget 100 --methods auto --seeds 1 --output {tmp_path}".split())
    printed = capsys.readouterr().out
    assert "| pricing | 100 | **0.01** | 0.05 | 0.03 | 0.2 | 3 | 0.01 |" in printed
    assert "common" not in printed
    assert (tmp_path / "draws-100.md").read_text(encoding="utf-8") == printed


@pytest.mark.slow
def test_a_small_budget_runs_without_botorch(tmp_path, monkeypatch, capsys):
    absent = replace(CONTENDERS["botorch"], needs="no_such_module")
    monkeypatch.setitem(CONTENDERS, "botorch", absent)
    draws.main(f"tickets --budget 40 --seeds 1 --output {tmp_path}".split())
    assert capsys.readouterr().err == 'Not run: BoTorch. Use pip install ".[botorch]".\n'
    ran = {path.parent.name for path in tmp_path.glob("*/tickets-independent-40.json")}
    assert ran == {"auto", "thompson", "quadratic"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--budget 0", "--budget must be at least 10"),
        ("--methods thompson", "thompson runs only with --budget"),
        ("--budget 40 --methods spsa", "spsa runs only without --budget"),
    ],
)
def test_a_budget_must_suit_the_methods(arguments, message, capsys):
    with pytest.raises(SystemExit):
        draws.main(arguments.split())
    assert message in capsys.readouterr().err
