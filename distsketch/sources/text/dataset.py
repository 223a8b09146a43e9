"""Text files, or a pipe, as a dataset. Their first lines give the names of the columns."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, Self, TypeVar

import pyarrow as pa
from dask.delayed import Delayed

from distsketch.errors import DistsketchError
from distsketch.execution.graph import Stage
from distsketch.execution.runners import Runner
from distsketch.expr.columns import UnknownColumnError
from distsketch.expr.filters import Filter
from distsketch.expr.formula import Formula
from distsketch.expr.names import is_name
from distsketch.expr.query import Batch, Query
from distsketch.expr.untyped import with_decimal_commas
from distsketch.expr.values import TEXT
from distsketch.notes import tell
from distsketch.sources.agreement import Types
from distsketch.sources.datafile import DataFile
from distsketch.sources.dataset import LEAST_SHARD_ROWS, NO_HINTS, Dataset, Hints, Scan
from distsketch.sources.files import FileDataset, FileScan
from distsketch.sources.listing import some
from distsketch.sources.memory.streams import computed_here
from distsketch.sources.partitions import partition_types
from distsketch.sources.text.content import FileContent, PipeContent
from distsketch.sources.text.jsonl import JsonLines
from distsketch.sources.text.options import TextOptions
from distsketch.sources.text.reader import Piece, ReadPlan, TextFile, all_fields, read_pieces
from distsketch.sources.text.schema import TextSchema
from distsketch.storage.ahead import at_once
from distsketch.storage.location import Location

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Files are looked at in up to this many tasks, or four a thread.
_TASKS = 32
_MOST_SHARD_FILES = 256  # However few their rows, each has to be opened.


@dataclass(frozen=True, kw_only=True)
class TextScan(FileScan):
    """Its numbers of rows are estimates, from the sizes of the files and of their first rows."""

    files: Sequence[TextFile]

    @property
    def file_rows(self) -> list[tuple[DataFile, int]]:
        return [(each.file, each.likely_rows) for each in self.files]

    def pieces(self, least_rows: int) -> list[list[Piece]]:
        shards: list[list[Piece]] = []
        rows = 0
        for piece in (piece for each in self.files for piece in each.pieces(least_rows)):
            if (
                not shards
                or piece.cuts
                or rows >= least_rows
                or len(shards[-1]) == _MOST_SHARD_FILES
            ):
                shards.append([])
                rows = 0
            shards[-1].append(piece)
            rows += piece.rows
        return shards

    def only(self, files: Iterable[DataFile]) -> Self:
        locations = {file.location for file in files}
        kept = [each for each in self.files if each.file.location in locations]
        return replace(self, files=kept, rows=sum(each.likely_rows for each in kept))


@dataclass(frozen=True)
class TextDataset(FileDataset):
    options: TextOptions
    # Each file is looked at once, so that all the scans of a job take one line for its header.
    _opened: dict[Location, TextFile] = field(default_factory=dict)
    _surveyed: set[Location] = field(default_factory=set)  # JSON Lines whose fields are all known.

    def schema(self, query: Query) -> TextSchema:
        files = self.pruned(query) or self.every[:1]  # One is needed to check the columns.
        self._open(files, query)
        if not query.key and not query.needs_key:
            self._survey([file for file in files if file.location not in self._surveyed], query)
        opened = [self._opened[file.location] for file in files]
        data = [each for each in opened if not each.is_result]
        if any(each.format.head.names for each in data):  # Results alone are meant to be read.
            opened = data
        return TextSchema(opened, partition_types(self.every), some(self.locations))

    def bind(self, query: Query, hints: Hints = NO_HINTS) -> TextScan:
        schema = self.schema(query)
        try:
            plan, term_types = _planned(schema, query, hints, self.options)
        except UnknownColumnError:  # A field of JSON may first appear on the last line.
            self._survey([each.file for each in schema.files], query)
            schema = self.schema(query)
            plan, term_types = _planned(schema, query, hints, self.options)
        passing = self.pruned(query)
        files = schema.files if passing else []
        read = {each.file.location for each in files}
        if results := [file.location for file in passing if file.location not in read]:
            tell(f"Skipped, as a result of distsketch and not data: {some(results)}.")
        return TextScan(
            query=plan.query,
            term_types=term_types,
            rows=sum(each.likely_rows for each in files),
            lacks_empty_text=not schema.has_json,
            locations=self.locations,
            read_pieces=partial(read_pieces, plan=plan),
            files=files,
        )

    def sampled_types(self, query: Query) -> dict[str, pa.DataType]:
        with suppress(DistsketchError):  # If this file is needed, its error comes later.
            self._open(self.every[:1], query)
            return dict.fromkeys(self._opened[self.every[0].location].format.head.names, TEXT)
        return {}

    def corrected_readings(self, query: Query) -> tuple[str, ...]:
        return ()  # No release read text otherwise.

    def _open(self, files: Sequence[DataFile], query: Query) -> None:
        files = [file for file in files if file.location not in self._opened]
        has_spare_thread = len(self.every) < self.runner.threads
        contents = [
            FileContent(file, self.options.other_encoding, has_spare_thread) for file in files
        ]
        open_ = partial(_open_file, self.options, _wanted(query, self.options))
        is_remote = bool(files) and files[0].location.answers_at_once
        for each in _in_tasks(self.runner, "Reading headers", open_, contents, is_remote):
            self._opened[each.file.location] = each

    def _survey(self, files: Sequence[DataFile], query: Query) -> None:
        """Read JSON Lines to their ends, to learn all their fields."""
        opened = [self._opened[file.location] for file in files]
        wanted = [each for each in opened if isinstance(each.format, JsonLines)]
        pieces = [piece for each in wanted for piece in each.pieces(LEAST_SHARD_ROWS)]
        survey = partial(all_fields, paths=_dotted(query))
        for piece, found in zip(
            pieces, _in_tasks(self.runner, "Finding fields", survey, pieces), strict=True
        ):
            known = self._opened[piece.file.location]
            assert isinstance(known.format, JsonLines)
            self._opened[piece.file.location] = replace(known, format=known.format.joined(found))
        self._surveyed.update(file.location for file in files)


@dataclass(frozen=True, kw_only=True)
class PipeScan(Scan):
    piece: Piece
    plan: ReadPlan

    def tasks(
        self,
        name: str,
        function: Callable[..., Any],
        after: Sequence[Delayed] = (),
        least_rows: int = LEAST_SHARD_ROWS,
    ) -> list[Delayed]:
        def work(share: Iterator[Batch], *inputs: object) -> Any:
            return function(self.query, map(self.conform, share), *inputs)

        return computed_here(name, read_pieces([self.piece], self.plan), work, after)


class PipeDataset(Dataset):
    """Standard input or a named pipe. What is known of its columns comes from its kept start."""

    def __init__(self, path: str, options: TextOptions) -> None:
        self._path, self._options = path, options
        self._content = PipeContent(path, options.other_encoding)
        self._opened: TextFile | None = None

    def schema(self, query: Query) -> TextSchema:
        if self._opened is None:
            file = DataFile(Location(self._path), "", {})
            self._opened = TextFile.of(
                file, self._content, self._options, _wanted(query, self._options)
            )
            if isinstance(format_ := self._opened.format, JsonLines):
                start = replace(self._opened, content=self._content.kept_lines())
                format_ = all_fields(start.pieces(0)[0], _dotted(query))
                self._opened = replace(
                    self._opened, format=replace(format_, is_closed=not query.needs_key)
                )
        return TextSchema([self._opened], {}, str(self._content))

    def bind(self, query: Query, hints: Hints = NO_HINTS) -> PipeScan:
        schema, is_kept = self.schema(query), self._content.is_kept
        (opened,) = schema.files
        late: tuple[str, ...] = ()
        if isinstance(opened.format, JsonLines) and not is_kept:  # Any field may yet come.
            terms = [*query.key, query.weight or ""]
            late = tuple(name for name in terms if is_name(name) and not schema.holds(name))
            format_ = replace(opened.format, paths=opened.format.paths + late)
            schema = TextSchema([replace(opened, format=format_)], {}, schema.source)
        plan, term_types = _planned(schema, query, hints, self._options)
        return PipeScan(
            query=plan.query,
            term_types=term_types,
            rows=opened.likely_rows if is_kept else None,
            repeatable=is_kept,
            lacks_empty_text=not schema.has_json,
            piece=opened.pieces(0)[0],
            plan=replace(plan, awaited=late),
        )


def _wanted(query: Query, options: TextOptions) -> list[str]:
    """Return the names that show a header. A filter's may be values, which any row can have."""
    return [*Query(query.key, query.weight).candidates, *options.named]


def _dotted(query: Query) -> list[str]:
    """Return the names that may be fields within objects, in one spelling each."""
    return list({name.lower(): name for name in query.candidates if "." in name}.values())


def _open_file(options: TextOptions, wanted: Sequence[str], content: FileContent) -> TextFile:
    return TextFile.of(content.file, content, options, wanted)


def _in_tasks(
    runner: Runner,
    label: str,
    function: Callable[[_Item], _Result],
    items: Sequence[_Item],
    is_remote: bool = False,
) -> list[_Result]:
    if len(items) < 2:
        return list(map(function, items))
    stage, size = Stage("read-text"), math.ceil(len(items) / max(_TASKS, 4 * runner.threads))
    tasks = [
        stage.task(at_once, function, items[start : start + size], is_remote)
        for start in range(0, len(items), size)
    ]
    return [result for group in runner.compute(tasks, label, tasks) for result in group]


def _planned(
    schema: TextSchema, query: Query, hints: Hints, options: TextOptions
) -> tuple[ReadPlan, dict[str, Types]]:
    """Resolve a query. Return how to read for it, and the types of its terms."""
    schema.check_not_empty()

    @cache
    def types_of(name: str) -> Types:
        return {schema.type_to_read(name, hints.untyped, query.key): schema.source}

    resolved = query.resolved(schema.names, schema.source, types_of, schema.names)
    schema.check(resolved)
    has_commas = options.decimal == "," and not schema.has_json
    if has_commas:
        resolved = _with_commas(resolved, schema.holds)
    types = {name: types_of(name) for name in resolved.columns}
    read = {name: next(iter(found)) for name, found in types.items()}
    return ReadPlan(resolved, read, schema.spelling, has_commas), resolved.result_types(types)


def _with_commas(query: Query, has_commas: Callable[[str], bool]) -> Query:
    """Return a resolved query that reads decimal commas where it takes columns as numbers."""

    def changed(formula: Formula) -> Formula:
        return replace(formula, root=with_decimal_commas(formula.root, has_commas))

    def filters(group: Sequence[Filter]) -> tuple[Filter, ...]:
        return tuple(replace(each, formula=changed(each.bound)) for each in group)

    terms = {
        text: term
        if isinstance(term.meaning, str)
        else term._replace(meaning=changed(term.meaning))
        for text, term in (query.terms or {}).items()
    }
    return replace(
        query, terms=terms, where=filters(query.where), sides=tuple(map(filters, query.sides))
    )
