"""Bases for classes that mainly hold fields. As dataclasses, the package's sixty would double the time to import it."""

import inspect
from collections.abc import Set
from typing import Any, ClassVar, Self, dataclass_transform, get_origin


@dataclass_transform(eq_default=False)
class Record:
    """A subclass's annotations are its fields, and the arguments of its constructor."""

    _fields: ClassVar[tuple[str, ...]] = ()
    _required: ClassVar[int] = 0  # how many of the first fields include all those with no default

    def __init_subclass__(cls) -> None:
        own = [name for name, kind in inspect.get_annotations(cls).items() if get_origin(kind) is not ClassVar]
        cls._fields = tuple(dict.fromkeys([*cls._fields, *own]))
        cls._required = max((place + 1 for place, name in enumerate(cls._fields) if not hasattr(cls, name)), default=0)

    def __init__(self, *values: Any, **named: Any) -> None:
        vars(self).update(zip(self._fields, values, strict=False), **named)
        if named or not self._required <= len(values) <= len(self._fields):
            self._check_fields(len(values), named.keys())

    def replaced(self, **changes: Any) -> Self:
        """A copy with these fields changed."""
        values = [changes.pop(name, getattr(self, name)) for name in self._fields]
        return type(self)(*values, **changes)

    def _check_fields(self, positional: int, named: Set[str]) -> None:
        name, rest = type(self).__name__, self._fields[positional:]
        if positional > len(self._fields):
            raise TypeError(f"{name} has {len(self._fields)} fields, but was given {positional} values.")
        if wrong := sorted(named - set(rest)):
            cause = "was given twice" if wrong[0] in self._fields else "does not exist"
            raise TypeError(f"The field {wrong[0]!r} of {name} {cause}.")
        if missing := [field for field in rest if not hasattr(self, field)]:
            raise TypeError(f"{name} needs a value for {missing[0]!r}.")


class Value(Record):
    """Instances of one class are equal where their fields are, so the fields must not change."""

    def _key(self) -> tuple[Any, ...]:
        return type(self), *[getattr(self, name) for name in self._fields]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Value) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self._key()[1:]))})"


class WithAlgorithm(tuple[Any, ...]):
    """Gives a named tuple the attribute `algorithm`, which is not one of its items.

    Programs unpack these tuples and make arrays of numbers from them, so their items stay as they were released.
    """

    algorithm: str = ""

    def __new__(cls, *values: Any, algorithm: str = "", **named: Any) -> Self:
        row = super().__new__(cls, *values, **named)
        row.algorithm = algorithm
        return row

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | {"algorithm": self.algorithm}  # type: ignore[misc]

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | changes)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, algorithm={self.algorithm!r})"
