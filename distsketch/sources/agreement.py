"""One kind of key and one unit of weight for a job, whose files and sides may differ in type."""

from collections.abc import Mapping, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from distsketch.errors import DistsketchError, prefixed
from distsketch.expr import values
from distsketch.expr.query import Batch
from distsketch.keys.arrays import unwrapped, value_type
from distsketch.keys.conversion import NUMBERS, converted, kind_for_numbers
from distsketch.keys.kinds import KeyType, KeyTypes
from distsketch.notes import tell
from distsketch.sketch.amounts import weight_kind

Types = dict[pa.DataType, str]  # The types of a column or a term, each with a file that has it.
_BySide = Mapping[str, Mapping[str, Types]]  # For each side, the types of each term.


def agreed_key_types(key: Sequence[str], sides: _BySide, sketch_types: KeyTypes) -> KeyTypes:
    """Return the job's kind for each key column. Raise if the sides have none in common."""
    # A sketch with another number of columns is refused when the two are combined.
    sketched = sketch_types if len(sketch_types) == len(key) else [None] * len(key)
    return tuple(
        _agreed_type(column, _on_all_sides(column, sides), in_sketch)
        for column, in_sketch in zip(key, sketched, strict=True)
    )


def check_weight(weight: str | None, sides: _BySide) -> None:
    """Refuse a weight that cannot be summed, and say which file has it."""
    if weight is None:
        return
    types = _on_all_sides(weight, sides)
    for type_, place in types.items():
        with prefixed(f"{place}, column '{weight}':"):
            weight_kind(type_)
    _check_one_unit(weight, types)


def _on_side(place: str, side: str) -> str:
    """Name a file or a table, and its side if the job has two."""
    return f"{place} ({side})" if side else place


def _on_all_sides(term: str, sides: _BySide) -> Types:
    types: Types = {}
    for side, term_types in sides.items():
        for type_, place in term_types.get(term, {}).items():
            types.setdefault(type_, _on_side(place, side))
    return types


def _agreed_type(column: str, types: Types, sketched: KeyType | None) -> KeyType:
    """Return the kind of a key column, given its types and where each is found. Raise if none fits.

    `sketched` is the column's kind in a stored sketch, which cannot change.
    """
    united, first = sketched or KeyType("null"), "the sketch"
    numbers = []
    for type_, place in types.items():
        with prefixed(f"{place}, column '{column}':"):
            kind = KeyType.of(type_)
        if kind.kind in NUMBERS:
            numbers.append(type_)
        wider = united if {united.kind, kind.kind} <= NUMBERS else united.united(kind)
        if wider is None:
            raise DistsketchError(
                f"Column '{column}' is {united} in {first}, but {kind} in {place}. "
                "Such keys do not compare: cast them to one type, or rewrite one of the two."
            )
        if united.kind == "null":
            first = place
        united = wider
    is_fixed = sketched is not None and sketched.kind != "null"
    return kind_for_numbers(numbers) if numbers and not is_fixed else united


def _check_one_unit(column: str, types: Types) -> None:
    """Tell the user the unit of a weight that is a duration. Refuse it beside plain numbers."""
    durations, numbers = [], []
    for type_, place in types.items():
        if pa.types.is_duration(value_type(type_)):
            durations.append(place)
        elif type_ != pa.null():
            numbers.append(place)
    if durations and numbers:
        raise DistsketchError(
            f"The weight '{column}' is a duration in {durations[0]}, but a number in {numbers[0]}. "
            "Its unit there is unknown: rewrite one of the two with the other's type."
        )
    if durations:
        tell(f"The weight '{column}' is a duration, and is summed in seconds.")


def with_key_types(
    columns: Sequence[str], types: KeyTypes, side: str, empty_is_null: bool, batch: Batch
) -> Batch:
    """Convert a batch's keys to the job's kinds of number, and name its side for messages."""
    source, keys = (
        _on_side(batch.source, side),
        list(map(_empty_as_null, batch.keys) if empty_is_null else batch.keys),
    )
    for place, type_ in enumerate(types):
        with prefixed(f"{source}, column '{columns[place]}':"):
            keys[place] = converted(keys[place], type_)
    return batch._replace(source=source, keys=keys)


def _empty_as_null(array: pa.Array) -> pa.Array:
    if values.kind(array) != "text":
        return array
    array = unwrapped(array)
    is_filled = pc.binary_length(array).cast(pa.bool_())
    return pc.if_else(is_filled, array, values.null(array.type)) if is_filled.false_count else array
