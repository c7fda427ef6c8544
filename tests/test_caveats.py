import copy
import json
import pickle
import re
from dataclasses import replace

import toy

import jaxleslie as jl


def test_a_caveat_serves_as_a_string_and_keeps_its_parts_when_copied():
    caveat = jl.Caveat("code", "Something is odd.", "Look at it.")
    assert json.dumps([caveat]) == '["Something is odd. Look at it."]'
    assert jl.Caveat("code", "Something is odd.", "Look at it.", brief=True) == "Something is odd."
    for again in (copy.deepcopy(caveat), pickle.loads(pickle.dumps(caveat))):
        assert (again, again.code, again.message, again.remedy) == (caveat, "code", "Something is odd.", "Look at it.")


def test_soundness_follows_the_code_and_not_the_wording(small):
    assert not replace(small, notes=(jl.Caveat("overfitted", "In other words.", ""),)).sound
    assert replace(small, notes=(jl.Caveat("lone_start", "Overfitted, it only seems.", ""),)).sound


def test_the_manual_explains_every_code():
    source = "".join(path.read_text() for path in (toy.ROOT / "jaxleslie").rglob("*.py"))
    codes, page = (
        set(re.findall(r'\bCaveat\(\s*"(\w+)"', source)),
        "".join(path.read_text() for path in (toy.ROOT / "docs").glob("*.md")),
    )
    assert "overfitted" in codes
    assert {code for code in codes if f"`{code}`" not in page} == set()
