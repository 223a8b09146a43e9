"""The keys of a result, as Python values, JSON values, Arrow arrays and text."""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from distsketch.errors import visible
from distsketch.jit import Array
from distsketch.keys.indexing import Name, Spelling
from distsketch.keys.kinds import KeyType, KeyTypes
from distsketch.keys.spellings import json_value, python_value
from distsketch.results.text import key_text

# Makes an Arrow array of keys of one type, as `arrow_values` does.
ToArray = Callable[[KeyType, Sequence[Spelling]], pa.Array]


@dataclass(frozen=True)
class Fingerprint:
    """Stands for a key whose name the sketch did not keep. Prints as 16 hex digits."""

    value: int

    def __str__(self) -> str:
        return f"{self.value:016x}"

    def __repr__(self) -> str:
        return f"Fingerprint(0x{self})"


@dataclass(frozen=True, eq=False)
class KeyList:
    """Keys in order, each with its index and, where that is known, its name."""

    types: KeyTypes
    indices: Array
    names: tuple[Name | None, ...]  # None for a key that could not be named.
    columns: tuple[str, ...] = ()  # What the key's columns are called, where that is known.

    def __len__(self) -> int:
        return len(self.names)

    def take(self, rows: Sequence[int]) -> "KeyList":
        names = tuple(self.names[row] for row in rows)
        return replace(self, indices=self.indices[list(rows)], names=names)

    def named(self, found: dict[int, Name]) -> "KeyList":
        """Fill in missing names, given by index."""
        pairs = zip(self.indices.tolist(), self.names, strict=True)
        return replace(self, names=tuple(name or found.get(index) for index, name in pairs))

    @property
    def unnamed(self) -> Array:
        """The indices of the keys with no name."""
        return np.compress([name is None for name in self.names], self.indices)

    def order(self, row: int) -> tuple[int | bytes, ...]:
        """Return what breaks ties between keys: names before fingerprints, and then by name."""
        name = self.names[row]
        order: tuple[int | bytes, ...] = (name is None,)
        for type_, spelling in zip(self.types, name or (), strict=False):
            # Shorter first puts spelled numbers in their order; text goes by its bytes alone.
            order += (0 if type_.kind == "text" else len(spelling or b""), spelling or b"")
        return order

    def python(self) -> list[Any]:
        """Return values, tuples for several columns, and a `Fingerprint` for an unnamed key."""
        return [tuple(key) if type(key) is list else key for key in self._converted(python_value)]

    def json(self) -> list[dict[str, Any]]:
        """Return the first field of each JSON item: `key`, or else `fingerprint`."""
        return [
            {"fingerprint": str(key)} if isinstance(key, Fingerprint) else {"key": key}
            for key in self._converted(json_value)
        ]

    def arrow(self, taken: Container[str], convert: ToArray) -> dict[str, pa.Array]:
        """Return `key`, or the key's several columns, under names that are not `taken`."""
        return {
            label: convert(type_, [name[i] if name else None for name in self.names])
            for i, (label, type_) in enumerate(zip(self._labels(taken), self.types, strict=True))
        }

    @property
    def own_name(self) -> dict[str, str]:
        """What `arrow`'s one column `key` is called in the data, where that is known."""
        return {"key": self.columns[0]} if len(self.columns) == 1 else {}

    def fingerprints(self) -> dict[str, pa.Array]:
        """Return the column that stands for unnamed keys, or nothing if all have names."""
        if None not in self.names:
            return {}
        return {"fingerprint": pa.array([item.get("fingerprint") for item in self.json()])}

    def headings(self) -> list[str]:
        """Return a heading for each of the key's columns, as text that is safe to show."""
        labels = self.columns if len(self.columns) == len(self.types) else self._labels(())
        return [visible(label) for label in labels]

    def texts(self) -> list[list[str]]:
        """Return each key's cells in a table, as text that is safe to show."""
        width = len(self.types)
        return [
            [f"<unnamed {key}>"] + [""] * (width - 1)
            if isinstance(key, Fingerprint)
            else [key_text(value) for value in (key if width > 1 else [key])]
            for key in self._converted(json_value)
        ]

    def _converted(self, convert: Callable[[KeyType, Spelling], Any]) -> list[Any]:
        keys: list[Any] = []
        for index, name in zip(self.indices.tolist(), self.names, strict=True):
            if name is None:
                keys.append(Fingerprint(index))
            elif len(name) == 1:
                keys.append(convert(self.types[0], name[0]))
            else:
                keys.append([convert(*pair) for pair in zip(self.types, name, strict=True)])
        return keys

    def _labels(self, taken: Container[str]) -> list[str]:
        if len(self.types) == 1:
            return ["key"]
        usable = {name for name in self.columns if name not in taken and name != "fingerprint"}
        if len(usable) == len(self.types):
            return list(self.columns)
        return [f"key_{i + 1}" for i in range(len(self.types))]
