"""How a period's stored sketch stands to the data as it is now."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from distsketch.errors import UsageError
from distsketch.expr.query import Query
from distsketch.folders.periods.folder import Header, Record
from distsketch.folders.periods.recipe import Recipe, path_hash
from distsketch.sketch.contents import Origin
from distsketch.sources.datafile import DataFile
from distsketch.sources.files import identity
from distsketch.sources.folder_filters import pruned


@dataclass
class Standing:
    """One period. Files are known by their identities, which change when they do."""

    name: str
    record: Record | None = None
    same_options: bool = False  # Whether the sketch was made as this run would make it.
    counted: set[int] = field(default_factory=set)  # Files of the data that the sketch holds.
    lost: set[int] = field(default_factory=set)  # Files that it holds and the data no longer has.
    changed: int = 0  # How many of the lost files have another version under the same path.
    fresh: set[int] = field(default_factory=set)  # Files read in this run, and not yet written.

    @property
    def header(self) -> Header | None:
        return self.record.header if self.record else None

    @property
    def has_dropped(self) -> bool:
        """Whether some of the lost files are gone altogether."""
        return len(self.lost) > self.changed


class Inventory:
    """The files of the data, to hold sketches against."""

    def __init__(self, recipe: Recipe, files: Sequence[DataFile]) -> None:
        self._recipe, self._files = recipe, files
        self._by_options: dict[int, dict[int, DataFile]] = {}
        self.files = self._identified(recipe.recorded)
        self.paths = {number: path_hash(file) for number, file in self.files.items()}
        # `hour=1` and `hour='1'` give files the same identities, but may pass other folders.
        passing = {file.location for file in pruned(files, recipe.recorded)}
        self._left_out = {n for n, file in self.files.items() if file.location not in passing}
        self._all_paths = set(self.paths.values())

    def standing(self, name: str, record: Record | None, own: Sequence[DataFile]) -> Standing:
        """Compare a sketch with the data. `own` are the files in its partition's folders."""
        if not record or not record.header:
            return Standing(name, record)
        origin, recipe = record.header.origin, self._recipe
        self._check_split(name, origin)
        query = Query.of(origin.key, origin.weight, origin.where)
        then = self._identified(query)  # The files as the sketch's own options identify them.
        held = self._files_in(name, record.header)
        same_types = True
        if origin.period:
            same_types = origin.period.partition_types == recipe.partition_types
        elif own:
            held, same_types = self._held_without_period(held, own, query)
        present = {number for number in held if number in then}
        same_options = (
            same_types
            and not present & self._left_out
            and record.header.parameters == recipe.parameters
            and identity([], query) == identity([], recipe.recorded)
        )
        lost = held - present
        changed = 0
        if lost and origin.period:
            unchanged = {path_hash(then[number]) for number in present}
            changed = len((origin.period.paths & self._all_paths) - unchanged)
        return Standing(
            name, record, same_options, present if same_options else set(), lost, changed
        )

    def _check_split(self, name: str, origin: Origin) -> None:
        """One name for two ways of splitting rows would put some rows in two periods."""
        if origin.period and origin.period.by.split() != self._recipe.by.split():
            raise UsageError(
                f"{name}.sketch was made with --by '{origin.period.by}'. Use the same again, "
                "or write to another folder."
            )

    def _identified(self, query: Query) -> dict[int, DataFile]:
        options = identity([], query)
        if options not in self._by_options:
            self._by_options[options] = {identity([file], query): file for file in self._files}
        return self._by_options[options]

    def _files_in(self, name: str, header: Header) -> set[int]:
        """Return the identities of the files behind a sketch's parts."""
        if header.rows and not header.origin.parts:
            return {0}  # Its rows are from somewhere, and no file has this identity.
        mark = self._recipe.mark(name)
        return {part ^ mark for part in header.origin.parts}

    def _held_without_period(
        self, parts: set[int], own: Sequence[DataFile], query: Query
    ) -> tuple[set[int], bool]:
        """Read the parts of a partition's sketch from the first release, which has no `Period`.

        It gave very many files one part, and added a part for the types of any folder columns
        read. Returns the files held, and whether those types are still the same.
        """
        files = [file for file in own if identity([file], query) in parts]
        if (together := identity(own, query)) in parts:
            files = list(own)
        held = {identity([file], query) for file in files}
        others = parts - held - {together}
        types = self._recipe.partition_types
        if types and len(others) <= 1:  # With more, files are lost and the types cannot be told.
            return held, others == {identity(files, query, *types)}
        return held | others, True
