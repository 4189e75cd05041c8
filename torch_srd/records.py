"""The checkpoint schema: each record of the state declares the names that it is stored under.

The stored names belong to the format, and the class and its attributes to the code. To rename an
attribute, keep its stored name: `@record("bfgs", factor="new_attribute")`. A new kind of record, or
a new field with a default, needs no new format version. Any other change needs a migration.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)


@dataclasses.dataclass(frozen=True)
class Schema:
    kind: str
    cls: type
    #: The attribute behind each stored name.
    attributes: dict[str, str]


BY_KIND: dict[str, Schema] = {}
BY_CLASS: dict[type, Schema] = {}


def record(kind: str, names: str = "", **renamed: str) -> Callable[[_Class], _Class]:
    """Store a dataclass as `kind`. `names` lists the fields stored under their own names."""

    def declare(cls: _Class) -> _Class:
        attributes = {name: name for name in names.split()} | renamed
        fields = {field.name for field in dataclasses.fields(cls)}
        if fields != set(attributes.values()):
            raise TypeError(f"{kind} stores {sorted(attributes.values())}, not {sorted(fields)}.")
        BY_KIND[kind] = BY_CLASS[cls] = Schema(kind, cls, attributes)
        return cls

    return declare
