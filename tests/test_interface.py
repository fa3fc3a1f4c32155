"""What a release has made public stays, though more may be added."""

from pathlib import Path

import pytest
from public_interface import broken, promises, promises_of_function

INTERFACES = Path(__file__).parent / "data" / "interfaces"


@pytest.mark.parametrize("release", ["0.1.0"])
def test_nothing_released_has_disappeared(release):
    released = (INTERFACES / f"{release}.txt").read_text().splitlines()
    assert "pn.solve takes u0 in place 1" in released
    assert broken(released, set(promises())) == []


@pytest.mark.parametrize(
    ("later", "breaks"),
    [
        (lambda a, b=0, *, c=0, d=0: None, False),
        (lambda a=0, b=0, c=0: None, False),
        (lambda a, *, c=0: None, True),
        (lambda a, d=0, b=0, *, c=0: None, True),
        (lambda a, *, b=0, c=0: None, True),
        (lambda a, /, b=0, *, c=0: None, True),
        (lambda a, b, *, c=0: None, True),
        (lambda a, b=0, *, c=0, d: None, True),
    ],
)
def test_only_changes_that_break_a_call_are_reported(later, breaks):
    released = promises_of_function("f", lambda a, b=0, *, c=0: None)
    assert bool(broken(released, set(promises_of_function("f", later)))) == breaks
