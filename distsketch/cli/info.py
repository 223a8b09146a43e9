"""info: what one sketch file holds."""

import json
from dataclasses import asdict
from typing import Any

from distsketch.cli.console import emit
from distsketch.errors import DistsketchError
from distsketch.render import facts_text
from distsketch.results.sketch import facts
from distsketch.rows import file as rows_file
from distsketch.sketch import file
from distsketch.storage.location import Location, StorageOptions


def describe_sketch(path: str, storage: StorageOptions, *, as_json: bool) -> None:
    location = Location.of(path, storage)
    if location.is_folder():
        raise DistsketchError(
            f"{location} is a folder, and info describes one sketch file. Name a file in it, or "
            "see its periods with 'history'."
        )
    if rows_file.is_row_sketch(location):
        _describe_rows(rows_file.description(rows_file.read(location)), as_json=as_json)
        return
    contents = file.read(location)
    if not as_json:
        known = facts(contents) | {"format version": str(file.FORMAT_VERSION)}
        emit(facts_text(known))
        return
    origin = contents.origin
    fields = {
        "format_version": file.FORMAT_VERSION,
        **asdict(contents.parameters),
        "rows": contents.rows,
        "cells": contents.parameters.matrix.size,
        "names": len(contents.book.indices),
        "key_kinds": [type_.kind for type_ in contents.key_types],
        "weight_kind": contents.cells.kind,
        **{name: getattr(origin, name) for name in ("key", "weight", "where", "sources")},
    }
    emit(json.dumps(fields, indent=1) + "\n")


def _describe_rows(fields: dict[str, Any], *, as_json: bool) -> None:
    if as_json:
        emit(json.dumps(fields, indent=1) + "\n")
        return
    texts = {
        name.replace("_", " "): ", ".join(value) if isinstance(value, list) else str(value)
        for name, value in fields.items()
        if value not in (None, "", [])
    }
    emit(facts_text(texts))
