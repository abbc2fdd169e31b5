"""A program written against the last release must keep working. Additions are free."""

import json
from pathlib import Path

import pytest

from tests.formats.interface import arguments, breaks, interface


@pytest.mark.slow
def test_nothing_released_is_removed_or_changed():
    released = json.loads(Path(__file__).with_name("released.json").read_text())
    assert sorted(breaks(released, interface())) == []


@pytest.mark.parametrize(
    ("later", "is_break"),
    [
        (lambda model, steps=5, *, seed=0, precision=None: 0, False),
        (lambda model=None, steps=5, seed=0: 0, False),
        (lambda model, steps=6, *, seed=0: 0, True),
        (lambda model, steps=5: 0, True),
        (lambda model, *, steps=5, seed=0: 0, True),
        (lambda model, filters=None, steps=5, *, seed=0: 0, True),
        (lambda system, steps=5, *, seed=0: 0, True),
        (lambda model, steps=5, *, seed=0, runs: 0, True),
    ],
)
def test_which_changes_of_a_signature_are_breaks(later, is_break):
    released = {"f": arguments(lambda model, steps=5, *, seed=0: 0)}
    assert any(breaks(released, {"f": arguments(later)})) == is_break
