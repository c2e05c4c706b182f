"""A record takes its own fields, each once, and no others."""

from typing import ClassVar

import pytest

from cvxpy_rls.records import Value


class Interval(Value):
    unit: ClassVar[str] = "m"
    low: float
    high: float = 1.0


class Named(Interval):
    name: str


def test_fields_come_by_position_by_name_or_by_default():
    assert Interval(0.0) == Interval(0.0, 1.0) == Interval(high=1.0, low=0.0) != Interval(0.0, 2.0)
    assert Named(0.0, name="a") == Named(0.0, 1.0, "a")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Interval(), "Interval needs a value for 'low'"),
        (lambda: Interval(high=2.0), "Interval needs a value for 'low'"),
        (lambda: Named(0.0, 1.0), "Named needs a value for 'name'"),
        (lambda: Interval(0.0, 1.0, 2.0), "Interval has 2 fields, but was given 3 values"),
        (lambda: Interval(0.0, hihg=2.0), "'hihg' of Interval does not exist"),
        (lambda: Interval(0.0, unit="s"), "'unit' of Interval does not exist"),
        (lambda: Interval(0.0, low=0.0), "'low' of Interval was given twice"),
        (lambda: Interval(0.0).replaced(hihg=2.0), "'hihg' of Interval does not exist"),
    ],
)
def test_a_wrong_or_missing_field_is_refused(make, message):
    with pytest.raises(TypeError, match=message):
        make()


def test_a_changed_copy_leaves_the_record_alone():
    interval = Interval(0.0)
    assert (interval.replaced(high=2.0), interval) == (Interval(0.0, 2.0), Interval(0.0, 1.0))
