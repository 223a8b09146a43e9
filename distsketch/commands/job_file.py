"""Job files: one command with its options, in TOML."""

import os
import re
import tomllib
from typing import Any

from distsketch.commands.options import COMMANDS, OPTIONS, Kind, options_of
from distsketch.commands.request import is_of_kind
from distsketch.errors import UsageError, did_you_mean, public_url
from distsketch.storage.location import Location
from distsketch.storage.urls import is_url

_LARGEST_FILE = 16 << 20
_NEEDED = {
    "top": ["datasets", "key"],
    "diff": ["before"],
    "explain": ["before"],
    "encode": ["datasets", "key", "output"],
    "merge": ["sketches", "output"],
    "decode": ["sketches"],
    "query": ["sketches", "keys"],
    "history": ["sketches"],
    "compare": ["before", "after"],
}
_LISTS = (Kind.TEXTS, Kind.SOURCES, Kind.OBJECT)


def read_job(location: Location) -> dict[str, Any]:
    """Return a job's fields, for `Request.of`. Relative paths start from the file's folder."""
    data = location.head(_LARGEST_FILE + 1)
    try:
        if len(data) > _LARGEST_FILE:
            raise UsageError("it is too large to be a job file.")
        fields = _checked(_parsed(data))
        folder = location.path.rpartition("/")[0]
        for name in fields.keys() & OPTIONS.keys():
            if OPTIONS[name].kind is Kind.SOURCES:
                fields[name] = [_resolved(path, folder) for path in fields[name]]
        if "output" in fields:
            fields["output"] = _resolved(fields["output"], folder)
        return {name: value for name, value in fields.items() if value != []}
    except UsageError as error:
        raise UsageError(f"{location}: {error}") from None


def _parsed(data: bytes) -> dict[str, Any]:
    try:
        text = data.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise UsageError(f"line {line} is not UTF-8. Save it as UTF-8.") from None
    try:
        return tomllib.loads(re.sub(r"\r\n?", "\n", text.lstrip("\ufeff")))
    except (ValueError, RecursionError) as error:
        hint = ""
        if "\0" in text:
            hint = " It may be UTF-16. Save it as UTF-8."
        elif re.search("[“”‘’\u00a0]", text):
            hint = " It has curly quotes or no-break spaces; use plain ones."
        elif "\\" in text:
            hint = " Write Windows paths with / or in single quotes."
        raise UsageError(f"it is not valid TOML: {error}.{hint}") from None


def _checked(fields: dict[str, Any]) -> dict[str, Any]:
    known = ["command", *(name for name, option in OPTIONS.items() if option.help)]
    for name in fields:
        if name not in known:
            raise UsageError(f"there is no field '{name}'.{did_you_mean(name, known)}")
    command = fields.pop("command", None)
    if not isinstance(command, str) or command not in COMMANDS:
        hint = did_you_mean(str(command), COMMANDS)
        raise UsageError(f"it needs command = one of {', '.join(COMMANDS)}, in quotes.{hint}")
    for name in fields:
        if name not in options_of(command):
            raise UsageError(f"the field '{name}' does not apply to {command}.")
    checked = {name: _value(name, value) for name, value in fields.items()}
    for name in _NEEDED[command]:
        if not checked.get(name) and not (name == "key" and checked.get("rows")):
            raise UsageError(f"{command} needs the field '{name}'.")
    return {"command": command, **checked}


def _value(name: str, value: Any) -> Any:
    """Check one field. Where a list is wanted, one text stands for a list of one."""
    kind = OPTIONS[name].kind
    if name == "rename" and isinstance(value, dict):
        value = [f"{old}={new}" for old, new in value.items()]
    if name == "tolerance":  # It may be a number.
        value = list(map(str, value if isinstance(value, list) else [value]))
    if kind in _LISTS:
        texts = value if isinstance(value, list) else [value]
        if not is_of_kind(texts, Kind.TEXTS):
            raise UsageError(f"'{name}' must be text in quotes, or a list of such.")
        return texts
    if not is_of_kind(value, kind):
        raise UsageError(
            f"'{name}' must be {'text in quotes' if kind is Kind.TEXT else kind.value}."
        )
    return value


def _resolved(path: str, folder: str) -> str:
    if not path or not path.isprintable():  # In double quotes, TOML reads C:\temp as holding a tab.
        raise UsageError(
            f"{public_url(path)!r} is not a path. Write Windows paths with / or in single quotes."
        )
    return path if is_url(path) or path == "-" else os.path.join(folder, os.path.expanduser(path))
