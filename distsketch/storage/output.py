"""Keeping a job's output apart from its inputs.

The command line wraps a job in `guarded`. Whatever lists the job's files then reports them to
`check_data` or `check_sketches`, so a clash is found before any row is read.
"""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from glob import has_magic
from itertools import takewhile
from pathlib import PurePosixPath

import pyarrow as pa

from distsketch.errors import DistsketchError, UsageError
from distsketch.storage.globs import is_hidden
from distsketch.storage.location import Location

RESULT_MARK = b"distsketch"  # A key in the metadata of each Parquet file that holds a result.
# The first line of a list of keys, or of a comparison, as CSV.
CSV_RESULT = re.compile(rb'.*"estimate","low","high"|"change",')
# Where tables keep their logs, and how their deletion vectors end.
_TABLE_FOLDERS, _VECTOR_ENDINGS = ("_delta_log", "metadata"), (".bin", ".puffin")


@dataclass(frozen=True)
class _Output:
    location: Location
    format: str  # As for --format, or "sketch".


_of_this_job: ContextVar[_Output | None] = ContextVar("output", default=None)


@contextmanager
def guarded(output: Location | None, format_: str) -> Iterator[None]:
    """Name the file that the job in this block will write, if it writes one."""
    if output and format_ == "sketch" and is_parquet(output):
        raise _would_replace(output)
    token = _of_this_job.set(_Output(output, format_) if output else None)
    try:
        yield
    finally:
        _of_this_job.reset(token)


def check_data(
    named: Sequence[Location],
    files: Sequence[Location],
    others: Sequence[Location],
    *,
    is_table: bool,
) -> None:
    """Raise `UsageError` if the output would replace a file of a dataset, or become one.

    `named` are the paths and globs that the user gave, and `files` the data found there. The
    `others` found there are data only if they begin as Parquet does.
    """
    if not (output := _of_this_job.get()):
        return
    location = output.location
    holds_data = is_parquet(location) and not is_result(location)
    check_apart(location, [*named, *files, *(others if holds_data else ())])
    ending = PurePosixPath(location.name).suffix.lower()
    is_like_data = output.format == "parquet" or (
        bool(ending) and any(file.path.lower().endswith(ending) for file in files)
    )
    listed = set(files)  # A shell's glob may name thousands, and nothing lies below them.
    for source in named:
        if source in listed or not (below := _names_below(source, location)):
            continue
        if holds_data:
            raise _would_replace(location)
        if is_table and (below[0] in _TABLE_FOLDERS or ending in _VECTOR_ENDINGS):
            raise UsageError(f"{location} is among the files of {source}. Write it elsewhere.")
        if is_like_data and output.format != "sketch" and not any(map(is_hidden, below)):
            raise UsageError(
                f"{location} would become a part of {source}, and later jobs would read it as "
                f"data. Write it elsewhere, or call it _{location.name}, which readers pass over."
            )


def check_sketches(files: Iterable[Location], totals: Iterable[Location]) -> None:
    """Raise `UsageError` if the output is one of the files. A sum may replace its `totals`."""
    if output := _of_this_job.get():
        replaceable = set(totals) if output.format == "sketch" else set()
        check_apart(output.location, (each for each in files if each not in replaceable))


def check_apart(output: Location, inputs: Iterable[Location]) -> None:
    """Raise `UsageError` if any input is the output, under whatever name."""
    target = output.canonical
    is_local = os.path.isabs(target)
    if is_local and not os.path.isfile(target):
        return
    for path in (each.canonical for each in inputs):
        # Where a disk ignores case or is mounted twice, even real paths differ.
        if path == target or (is_local and os.path.isfile(path) and os.path.samefile(path, target)):
            raise _would_replace(output)


def is_result(file: Location) -> bool:
    """Whether a Parquet file is the result of an earlier command. A damaged one is not."""
    import pyarrow.parquet as pq

    with file.explained("read"), file.open(read_ahead=False) as stream:
        try:
            return RESULT_MARK in (pq.read_metadata(stream).metadata or {})
        except (pa.ArrowException, OSError):
            return False


def is_parquet(file: Location) -> bool:
    """Whether a Parquet file is there. A store that only lets us write is taken to have none."""
    if file.is_local and not os.path.isfile(file.path):  # To read a pipe would be to wait.
        return False
    try:
        return file.head(4) == b"PAR1"
    except DistsketchError:
        return False


def _names_below(source: Location, file: Location) -> list[str]:
    """Return the path from a folder or a glob's last fixed folder to a file, if it holds that."""
    from fsspec.utils import glob_translate

    for folder, path in ((source.canonical, file.canonical), (source.path, file.path)):
        folder = re.sub(r"/*(@-?\d+)?$", "", folder)  # Less a table's version.
        if path.startswith(f"{folder}/"):
            return path.removeprefix(f"{folder}/").split("/")
        names, matches = path.split("/"), re.compile(glob_translate(folder)).match
        if any(matches("/".join(names[:end])) for end in range(1, len(names) + 1)):
            fixed = takewhile(lambda name: not has_magic(name), folder.split("/"))
            return names[len(list(fixed)) :]
    return []


def _would_replace(output: Location) -> UsageError:
    return UsageError(f"The output would replace the data in {output}. Name another file.")
