"""The seeded share of the thorough tests."""

import collections
import re
from pathlib import Path

from . import share

PAIRINGS = [f"a.py::test_pairings[{i}]" for i in range(54)]
PAIRS = [f"a.py::test_pair[{i}]" for i in range(2)]
SINGLES = [f"b.py::test_{i}" for i in range(40)]
PARTLY = [f"c.py::test_partly[{i}]" for i in range(3)]
LONGEST = [f"d.py::{name}" for name in share.LONGEST]
CASES = PAIRINGS + PAIRS + SINGLES + PARTLY + LONGEST
QUICK = ["c.py::test_partly[quick]"]


def test_each_seed_picks_a_bounded_share_and_seeds_in_a_row_pick_everything():
    seen = set()
    for seed in range(1000, 1024):
        chosen = share.picked(CASES, QUICK, seed)
        assert chosen == share.picked(CASES[::-1], QUICK, seed) and len(set(chosen)) == len(chosen)
        counts = collections.Counter(map(share.function_of, chosen))
        assert counts["a.py::test_pairings"] == 6 and counts["a.py::test_pair"] == 1
        assert len(set(chosen) & set(SINGLES)) == 5 and set(chosen) & set(LONGEST) == {chosen[0]}
        seen.update(chosen)
    assert seen == set(CASES)


def test_the_longest_tests_exist():
    text = "".join(path.read_text("utf-8") for path in Path(__file__).parent.rglob("test_*.py"))
    assert set(share.LONGEST) <= set(re.findall(r"def (test_\w+)", text))
