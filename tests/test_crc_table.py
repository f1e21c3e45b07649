"""docs/crc.md must name every clause, and only rules, checks, prompts and tests that exist."""

import ast
import re
from functools import cache

import pytest

from evcell.guard.rules import RULES
from evcell_drivers.roles import Role
from support import ROOT, car, operator_who, play, table_rows

ROWS = table_rows(ROOT / "docs/crc.md", "Clause")
# The numbered items of CRC report SM-E-18/E-142, Appendix A.
ITEMS = {
    "7.4": "1 2 2a 3 3a 3b 3c 4 4a 4b 4c 5 6 6a 6b 6c 7 7a 8 8a 8b 9 9a 9b 9c 9d 9d-i 9d-ii "
    "9d-iii 9e 9e-i 10 10a 11 11a 12 12a 13 13a 13b 14",
    "8.1.1": "1 1a 1b 2 2a 2b 2c 3 4 5 5a 6 6a 7 7a",
    "8.1.2": "1 1a 2 3 4 4a 4b 4c 5 5a 5b 6 7 7a 8 8a",
}


def names_in(text):
    return re.findall(r"`([^`]+)`", text)


def test_every_clause_has_one_row():
    listed = []
    for row in ROWS:
        section, _, items = row["Clause"].removeprefix("§").partition(" ")
        listed += [(section, item) for item in items.split(", ")]
    assert listed == [(section, item) for section, each in ITEMS.items() for item in each.split()]


@pytest.fixture(scope="module")
def existing(tmp_path_factory):
    """By the word that the table puts before each name."""
    react = operator_who(review=["decline"])
    options = {"faults": ["vehicle-no-bpt@pre-checks"], "react": react}
    played = play(tmp_path_factory.mktemp("run"), "dc-discharge", car(0.05), **options)
    prompts = [event["prompt"] for event in played.events if event["kind"] == "prompt"]
    return {
        "rule": {rule.code for rule in RULES} | {"<role>-silent", "<role>-bad-reading"},
        "state": set(played.states),
        "check": {check["id"] for check in played.result["checks"]},
        "prompt": {prompt["kind"] for prompt in prompts},
        "role": set(Role),
    }


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["Clause"])
def test_a_row_is_true(row, existing):
    means = row["Met by"].split(", ")
    assert set(means) <= {"software", "operator", "installer"}
    named = re.findall(
        r"(?i)\b(rule|state|check|prompt|role)s? ((?:`[^`]+`(?:, | and )?)+)", row["How"]
    )
    for kind, names in named:
        assert set(names_in(names)) <= existing[kind.lower()]
    if "operator" in means:
        assert "prompt" in [kind.lower() for kind, _ in named]  # so that it is recorded
    tests = names_in(row["Test"])
    assert tests or means == ["installer"]
    for test in tests:
        name, _, parameter = test.removesuffix("]").partition("[")
        assert name in all_tests()
        if name == "test_a_rule_trips":
            assert parameter in existing["rule"]


@cache
def all_tests():
    modules = (ast.parse(path.read_text()) for path in (ROOT / "tests").rglob("test_*.py"))
    return {
        node.name for each in modules for node in each.body if isinstance(node, ast.FunctionDef)
    }
