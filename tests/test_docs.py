"""Runs the code in the README and the docs, and checks their links."""

import inspect
import re
import sys
import types
from pathlib import Path

import pytest

import als_cvx as als

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    """The page's Python blocks, with all else blanked so that line numbers still match."""
    lines, inside = [], False
    for line in page.read_text(encoding="utf-8").splitlines():
        fence = line.startswith("```")
        lines.append(line if inside and not fence else "")
        inside = line == "```python" if fence else inside
    return "\n".join(lines)


def run(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    # A real module, so that a process pool can find the page's functions by name.
    module = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", module)
    exec(compile(code_of(page), str(page), "exec"), vars(module))
    return module


@pytest.mark.oldest
def test_the_readme_model_ends_at_its_optimum(tmp_path, monkeypatch):
    readme = run(PAGES[0], tmp_path, monkeypatch)
    assert readme.price.value == pytest.approx(7.67, abs=0.25)
    assert readme.stock.value == pytest.approx(9.01, abs=0.5)
    low, high = readme.problem.result.interval
    assert readme.problem.value == pytest.approx(-44.3, abs=high - low)


@pytest.mark.parametrize("page", [p for p in PAGES[1:] if code_of(p).strip()], ids=lambda p: p.stem)
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch):
    run(page, tmp_path, monkeypatch)


def prose_of(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text(encoding="utf-8"))


def anchors_of(page):
    """As GitHub makes them from headings: lower case, no punctuation, hyphens for spaces."""
    headings = re.findall(r"(?m)^#+ (.+)$", prose_of(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(link, page):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors_of(target))


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)]+)\)", prose_of(page))
    assert [link for link in links if not leads_somewhere(link, page)] == []


def test_the_reference_lists_every_public_name_and_option():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    members = [name for kind in (als.Problem, als.Run) for name in vars(kind) if name[0] != "_"]
    options = set(inspect.signature(als.Problem.solve).parameters) - {"self", "unknown"}
    missing = [
        n for n in (*als.__all__, *members, *options) if not re.search(rf"`{n}\b|# {n}", reference)
    ]
    assert missing == []
