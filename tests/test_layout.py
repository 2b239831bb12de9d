"""The folders import each other in one order, which is that of the contributors' page."""

import re
from pathlib import Path

import als_cvx as als

PACKAGE = Path(als.__file__).parent
PAGE = Path(__file__).parents[1] / "docs" / "contributing.md"


def imports_of(part):
    files = part.rglob("*.py") if part.is_dir() else [part]
    text = "\n".join(file.read_text("utf8") for file in files)
    return set(re.findall(r"from als_cvx(?:\.| import )(\w+)", text)) - {part.stem}


def test_each_part_is_in_the_picture_and_imports_only_those_below_it():
    picture = re.search(r"```text\nals_cvx/\n(.*?)\nmodels/", PAGE.read_text("utf8"), re.S)[1]
    order = re.findall(r"^  (\w+)(?:/|\.py)", picture, re.M)
    parts = {p.stem: p for p in PACKAGE.glob("[a-z]*") if p.suffix == ".py" or any(p.glob("*.py"))}
    assert sorted(order) == sorted(parts)
    for place, name in enumerate(order):
        assert imports_of(parts[name]) <= set(order[place + 1 :]), name


def test_the_papers_method_and_auto_share_no_code_but_the_interface():
    for folder, other in (("classic", "auto"), ("auto", "classic")):
        for file in (PACKAGE / "methods" / folder).rglob("*.py"):
            assert f"als_cvx.methods.{other}" not in file.read_text("utf8"), file.name


def files_outside(folder):
    return [file for file in PACKAGE.rglob("*.py") if not file.is_relative_to(PACKAGE / folder)]


def test_the_forms_and_the_likelihoods_are_known_only_within_their_folder():
    insides = "forms|likelihoods|regression|mixture|fitting|sites|spread|noise"
    pattern = rf"als_cvx\.response\.({insides})\b|\.fitting\b|posterior\.(sites|_)"
    assert [
        f.name for f in files_outside("response") if re.search(pattern, f.read_text("utf8"))
    ] == []


def test_only_the_options_and_the_storage_know_the_methods_by_name():
    named = [
        file.name
        for file in files_outside("methods")
        if re.search(r"als_cvx\.methods\.(auto|classic)", file.read_text("utf8"))
    ]
    assert sorted(named) == ["__init__.py", "method_codec.py", "options.py"]
