"""The leaves of a nested column: the arrays that Parquet stores, in the order that it does."""

from collections.abc import Iterator

import pyarrow as pa


def leaves_of(array: pa.Array) -> Iterator[pa.Array]:
    if not is_nested(array.type):
        yield array
    for child in _children(array):
        yield from leaves_of(child)


def with_leaves(array: pa.Array, leaves: Iterator[pa.Array]) -> pa.Array:
    """Return a column of the same shape that has other leaves."""
    if not is_nested(array.type):
        return next(leaves)
    children = [with_leaves(child, leaves) for child in _children(array)]
    if isinstance(array, pa.ExtensionArray):
        return children[0]
    if pa.types.is_struct(array.type):
        fields = [field.with_type(c.type) for field, c in zip(array.type, children, strict=True)]
        return pa.StructArray.from_arrays(children, fields=fields, mask=array.is_null())
    return _with_items(array, children[0])


def with_fields_of(declared: pa.DataType, array: pa.Array) -> pa.Array:
    """Give each struct in a column just the fields of `declared`. Those that it lacks are null."""
    if not array.type.num_fields or not declared.num_fields:
        return array
    if pa.types.is_map(array.type):  # Writers differ on the names of an entry's two fields.
        entry = [array.type.key_field.with_type(declared.key_type)]
        entry += [array.type.item_field.with_type(declared.item_type)]
        return _with_items(array, with_fields_of(pa.struct(entry), array.values))
    if not pa.types.is_struct(array.type):
        return _with_items(array, with_fields_of(declared.field(0).type, array.values))
    fields, children = [], []
    for field in declared:
        if (place := array.type.get_field_index(field.name)) < 0:
            fields.append(field)
            children.append(pa.nulls(len(array), field.type))
        else:
            children.append(with_fields_of(field.type, array.field(place)))
            fields.append(array.type.field(place).with_type(children[-1].type))
    mask = array.is_null() if array.null_count else None
    return pa.StructArray.from_arrays(children, fields=fields, mask=mask)


def leaf_types(type_: pa.DataType) -> Iterator[pa.DataType]:
    type_ = getattr(type_, "storage_type", type_)
    if not type_.num_fields:
        yield type_
    for number in range(type_.num_fields):
        yield from leaf_types(type_.field(number).type)


def is_nested(type_: pa.DataType) -> bool:
    return bool(getattr(type_, "storage_type", type_).num_fields)


def _children(array: pa.Array) -> list[pa.Array]:
    if not is_nested(array.type):
        return []
    if isinstance(array, pa.ExtensionArray):
        return [array.storage]
    if pa.types.is_struct(array.type):
        return [array.field(number) for number in range(array.type.num_fields)]
    return [array.values]


def _with_items(lists: pa.Array, items: pa.Array) -> pa.Array:
    return pa.Array.from_buffers(
        _list_type(lists.type, items.type),
        len(lists),
        lists.buffers()[: lists.type.num_buffers],
        offset=lists.offset,
        children=[items],
    )


def _list_type(old: pa.DataType, item: pa.DataType) -> pa.DataType:
    """Return the same kind of list or map, of other items."""
    if pa.types.is_map(old):
        return pa.map_(item.field(0), item.field(1))
    if pa.types.is_fixed_size_list(old):
        return pa.list_(item, old.list_size)
    makers = {
        pa.ListType: pa.list_,
        pa.LargeListType: pa.large_list,
        pa.ListViewType: pa.list_view,
        pa.LargeListViewType: pa.large_list_view,
    }
    return makers[type(old)](item)
