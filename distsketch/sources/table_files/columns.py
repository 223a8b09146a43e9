"""A table's columns, and where each is in a file that was written under other names."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa

from distsketch.caching import cached_property
from distsketch.errors import DistsketchError
from distsketch.expr.columns import column_paths

# Metadata of a table's field. A file's field is found by its id where both have one, and else by
# one of the stored names, which are joined by NAME_SEPARATOR.
FIELD_ID, STORED_NAMES, NAME_SEPARATOR = b"PARQUET:field_id", b"stored names", "\0"
# Marks a field that is not null in a file that lacks it. It holds the text of the error.
IF_ABSENT = b"if absent"
# The name of a dropped field that is still read, because nothing else shows if its struct is null.
PLACEHOLDER = "\0dropped"


@dataclass(frozen=True, eq=False)
class TableColumns:
    """The columns of one snapshot. All its files share one of these."""

    schema: pa.Schema

    @cached_property
    def types(self) -> dict[str, pa.DataType]:
        return {field.name: field.type for field in self.schema}

    @cached_property
    def paths(self) -> dict[str, tuple[str, ...]]:
        """Every column and every field of a struct, as in `column_paths`."""
        return column_paths(self.schema)

    def meaning(self, names: Sequence[str] | None) -> str:
        """Return a text that changes if these names, or any, come to mean other stored columns.

        Stored sketches know their files by it, so its form cannot change.
        """
        fields = list(self.schema)
        if names is not None:
            wanted = {part.lower() for name in names for part in (name, name.partition(".")[0])}
            fields = [field for field in fields if field.name.lower() in wanted]
        return " ".join(sorted(map(_described, fields)))

    def renamed(self, stored: pa.Schema) -> pa.Schema:
        """Return a file's columns as the table has them, without those that it dropped."""
        return pa.schema(self._renamed(stored, widen=True))

    def renamed_batch(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """Rename a batch, which holds no column that the table dropped."""
        fields = self._renamed(batch.schema, widen=False)
        arrays = [
            array.view(field.type) if field.type.num_fields else array
            for array, field in zip(batch.columns, fields, strict=True)
        ]
        renamed = pa.RecordBatch.from_arrays(arrays, schema=pa.schema(fields))
        schema = self.renamed(batch.schema)
        return renamed if renamed.schema == schema else renamed.cast(schema)

    def leaf_paths(self, stored: pa.Schema, paths: Sequence[list[str]]) -> list[list[str]]:
        """Rename the path of each physical column. A dropped one gets a path that nothing has."""
        starts = _leaf_starts(list(stored), list(self.schema))
        return [
            [NAME_SEPARATOR, *path] if start is None else [*start, *path[len(start) :]]
            for start, path in zip(starts, paths, strict=True)
        ]

    def check(self, stored: pa.Schema, file: str) -> None:
        """Refuse a file whose columns would wrongly be read as nulls."""
        if len(stored) and not any(_id(field) for field in stored):
            has_names = (STORED_NAMES in (field.metadata or {}) for field in self.schema)
            if not any(has_names):
                raise DistsketchError(
                    f"{file} has no field ids, and its table has no name mapping, so its columns "
                    "cannot be told apart. Rewrite the file through the table's own library."
                )

    def unknown_in(self, stored: pa.Schema) -> dict[tuple[str, ...], str]:
        """Return the paths of the fields that a file lacks and that are not null, each with why.

        A field inside a list or a map has the path of that list or map.
        """
        return dict(_unknown(pa.struct(stored), pa.struct(self.schema))) if self._has_marks else {}

    def _renamed(self, stored: pa.Schema, *, widen: bool) -> list[pa.Field]:
        return _renamed(list(stored), _counterparts(list(stored), list(self.schema)), widen=widen)

    @cached_property
    def _has_marks(self) -> bool:
        return any(_unknown_within(field) for field in self.schema)


def _id(field: pa.Field) -> bytes | None:
    found: bytes | None = (field.metadata or {}).get(FIELD_ID)
    return None if found == b"-1" else found


def _described(field: pa.Field) -> str:
    found_by = _id(field) or (field.metadata or {}).get(STORED_NAMES, b"")
    inside = " ".join(map(_described, _children(field.type)))
    return f"{field.name!r}={found_by.hex()}({inside})"


def _counterparts(stored: list[pa.Field], declared: list[pa.Field]) -> list[pa.Field | None]:
    """Return the table's field for each of a file's, or None where the table has dropped it."""
    by_id = {_id(field): field for field in declared if _id(field)}
    by_name = {
        name: field
        for field in declared
        for name in (field.metadata or {}).get(STORED_NAMES, b"").decode().split(NAME_SEPARATOR)
    }
    in_any_case = {name.lower(): field for name, field in by_name.items()}
    exact = {field.name for field in stored} & by_name.keys()
    for name in exact:
        in_any_case.pop(name.lower(), None)
    return [
        by_id.get(_id(field))
        if by_id and _id(field)
        else by_name.get(field.name, in_any_case.get(field.name.lower()))
        for field in stored
    ]


def _children(type_: pa.DataType) -> list[pa.Field]:
    if pa.types.is_map(type_):
        return [type_.key_field, type_.item_field]
    type_ = getattr(type_, "storage_type", type_)
    return [type_.field(i) for i in range(type_.num_fields)]


def _paired(stored: pa.DataType, declared: pa.DataType) -> list[pa.Field | None]:
    """Return the table's field for each child of a type. Only a struct's can move or go."""
    own, theirs = _children(stored), _children(declared)
    if stored.equals(declared, check_metadata=True):
        return list(own)
    if pa.types.is_struct(stored) and pa.types.is_struct(declared):
        others = _counterparts(own, theirs)
        if all(other is None for other in others):
            others[0] = own[0].with_name(PLACEHOLDER)
        return others
    return list(theirs if len(theirs) == len(own) else own)


def _renamed(
    stored: list[pa.Field], others: Sequence[pa.Field | None], *, widen: bool
) -> list[pa.Field]:
    """Give each of a file's fields the name of its counterpart, and drop those that have none."""
    return [
        field.with_name(other.name).with_type(_renamed_type(field.type, other.type, widen=widen))
        for field, other in zip(stored, others, strict=True)
        if other is not None
    ]


def _is_widened(stored: pa.DataType, declared: pa.DataType) -> bool:
    """Whether the table has given a column a wider type, in which its values act otherwise.

    More bits for an integer, or more digits before a decimal's point, change nothing.
    """
    if pa.types.is_integer(stored):
        return bool(declared == pa.float64() or pa.types.is_decimal(declared))
    if pa.types.is_decimal(stored) and pa.types.is_decimal(declared):
        return bool(stored.scale < declared.scale)
    if pa.types.is_date(stored):
        return bool(pa.types.is_timestamp(declared))
    return bool(stored == pa.float32() and declared == pa.float64())


def _renamed_type(stored: pa.DataType, declared: pa.DataType, *, widen: bool) -> pa.DataType:
    if widen and _is_widened(stored, declared):
        return declared
    if not stored.num_fields:
        return stored
    if pa.types.is_struct(stored) and pa.types.is_struct(declared):
        return pa.struct(_renamed(_children(stored), _paired(stored, declared), widen=widen))
    inner = [
        field.with_type(_renamed_type(field.type, other.type, widen=widen))
        if other is not None
        else field
        for field, other in zip(_children(stored), _paired(stored, declared), strict=True)
    ]
    if pa.types.is_map(stored):
        return pa.map_(*inner)
    if pa.types.is_large_list(stored):
        return pa.large_list(*inner)
    if pa.types.is_fixed_size_list(stored):
        return pa.list_(*inner, stored.list_size)
    return pa.list_(*inner) if pa.types.is_list(stored) else stored


def _leaf_starts(stored: list[pa.Field], declared: list[pa.Field]) -> Iterator[list[str] | None]:
    for field, other in zip(stored, _counterparts(stored, declared), strict=True):
        for start in _starts_within(field, other):
            yield None if start is None or other is None else [other.name, *start]


def _starts_within(field: pa.Field, other: pa.Field | None) -> Iterator[list[str] | None]:
    """For each leaf of a field, yield the table's names down to it, or to the list it is in."""
    children = _children(field.type)
    if not children:
        yield None if other is None else []
        return
    others = _paired(field.type, other.type) if other is not None else [None] * len(children)
    for child, its_other in zip(children, others, strict=True):
        for start in _starts_within(child, its_other):
            if start is None or its_other is None:
                yield None
            else:
                yield [its_other.name, *start] if pa.types.is_struct(field.type) else []


def _unknown_within(field: pa.Field) -> bool:
    return IF_ABSENT in (field.metadata or {}) or any(map(_unknown_within, _children(field.type)))


def _unknown(stored: pa.DataType, declared: pa.DataType) -> Iterator[tuple[tuple[str, ...], str]]:
    if not declared.num_fields or not stored.num_fields:
        return
    pairs = zip(_children(stored), _paired(stored, declared), strict=True)
    present = {other.name: field for field, other in pairs if other is not None}
    is_struct = pa.types.is_struct(declared)
    for field in _children(declared):
        if field.name in present:
            for path, reason in _unknown(present[field.name].type, field.type):
                yield (field.name, *path) if is_struct else (), reason
        elif marked := (field.metadata or {}).get(IF_ABSENT):
            yield (field.name,), marked.decode()
