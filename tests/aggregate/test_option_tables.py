"""The tables in docs/options.md say what the code does."""

import re
from importlib import import_module

from fl_geomedian.checks.combinations import CONFLICTS, REQUIREMENTS
from fl_geomedian.checks.notices import CATALOGUE
from fl_geomedian.model.schema import Role
from tests.aggregate.test_entry_points import ENTRY_POINTS, REFUSED
from tests.support.processes import ROOT


def rows_under(heading):
    """The rows of all tables that have this first heading."""
    page = (ROOT / "docs/options.md").read_text()
    tables = re.findall(rf"^\| {heading} \|.*\n.*\n((?:\|.*\n)+)", page, re.M)
    lines = "".join(tables).splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def test_refused_combinations():
    assert rows_under("This") == [
        [feature, f"{word} {'; '.join(others)}", reason]
        for word, refusals in (("with", CONFLICTS), ("without", REQUIREMENTS))
        for feature, others, reason in refusals
    ]


def test_every_warning_code_is_listed_once():
    for path in ROOT.glob("fl_geomedian/**/*.py"):
        if "Notice(" in path.read_text():
            import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    assert sorted(code.strip("`") for code, _ in rows_under("Code")) == sorted(CATALOGUE)


def test_every_role_is_listed():
    assert {row[0] for row in rows_under("Role")} == {role.value for role in Role}


def test_what_each_entry_point_refuses():
    names = {"Flower": "Flower, in both APIs", "command": "fl-geomedian median"}
    names["legacy Flower"] = names["Flower"]
    listed = {
        entry.strip("`"): tuple(re.findall(r"`(\w+)`", refuses))
        for entry, _, refuses in rows_under("Entry point")
    }
    assert listed == {names.get(entry, entry): REFUSED.get(entry, ()) for entry in ENTRY_POINTS}
