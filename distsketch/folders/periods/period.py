"""One period's sketch beside the data as it is now, and the rule for what becomes of it.

New files are added. A period whose files have all gone is kept. Where the right outcome depends on
what the user meant, the run changes nothing and asks, unless the folder or a table's log can tell.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

from distsketch.errors import UsageError
from distsketch.expr.query import Query
from distsketch.folders.periods.folder import Choices, Header, Record
from distsketch.folders.periods.overlap import Overlap
from distsketch.folders.periods.recipe import Recipe, path_hash
from distsketch.sketch.contents import Origin
from distsketch.sketch.parameters import Parameters
from distsketch.sources.datafile import DataFile
from distsketch.sources.files import identity


@dataclass
class Period:
    """One period. Files are known by their identities, which change when they do."""

    name: str
    parameters: Parameters  # Those of its sketch, which new rows must share.
    record: Record | None = None
    same_options: bool = True  # Whether the sketch has this run's key, weight and filters.
    # Each file that the sketch holds is in one of these three.
    present: set[int] = field(default_factory=set)  # The data has it.
    kept: set[int] = field(default_factory=set)  # It has left, and the user chose to keep its rows.
    lost: set[int] = field(default_factory=set)  # It has left, and nothing is decided yet.
    overwritten: int = 0  # How many of the lost files have another version in the data.
    was_gone: bool = False  # Whether an earlier run saw the lost files gone, and kept their rows.
    may_have_moved: bool = False  # Whether the lost files' rows may be in another period now.
    overlap: Overlap = Overlap.NONE  # What the new files have of the lost ones.
    renamed_to: str | None = None  # A new period that is this one, spelled as another type.
    new: set[int] = field(default_factory=set)  # Files that were read for it, and not yet written.

    @property
    def counted(self) -> set[int]:
        """The files of the data whose rows the sketch has, as this run would count them."""
        return self.present if self.same_options else set()

    @property
    def is_gone(self) -> bool:
        return bool(self.lost or self.kept) and not self.present and not self.new


class Action(Enum):
    LEAVE = auto()
    ADD = auto()  # Add the new files to the sketch.
    RELIST = auto()  # Its rows are in other files now, so only its list of files changes.
    KEEP = auto()  # Add the new files, and record that the rows of the lost ones still count.
    REMAKE = auto()  # Make it again without the lost files, and keep a copy.


class Question(Enum):
    """Why a run cannot go on without the user."""

    DROPPED = auto()
    OVERWRITTEN = auto()
    REPEATED = auto()
    PARTLY_REPEATED = auto()
    MOVED = auto()
    RENAMED = auto()
    MIXED = auto()
    OPTIONS = auto()


def decide(period: Period, choices: Choices, *, is_table: bool) -> Action | Question:
    """Apply the rule to a period, once all its new files are read and compared with the lost."""
    if not period.lost:
        if not period.same_options:
            return Action.REMAKE
        return Action.ADD if period.new else Action.LEAVE
    follows_log = is_table and not period.was_gone  # It says that rows were deleted or replaced.
    only_adds = choices.dropped == "add" and not period.overwritten and not follows_log
    if period.overlap is Overlap.SAME and not only_adds:
        return Action.RELIST
    if period.is_gone:
        return _decide_gone(period, choices, is_table=is_table)
    if follows_log and (period.new or choices.of_dropped != "keep" or not period.same_options):
        return Action.REMAKE
    if period.may_have_moved and not period.new and choices.of_overwritten != "keep":
        return Action.REMAKE if choices.of_overwritten else Question.MOVED
    if follows_log:
        return Action.KEEP

    answers: dict[Question, str | None] = {}
    if len(period.lost) > period.overwritten:
        answers[Question.DROPPED] = choices.of_dropped
        if choices.dropped == "match" and period.overlap is Overlap.MOST:
            answers[Question.DROPPED] = "forget"
        elif choices.dropped in ("keep", "match") and period.overlap is not Overlap.NONE:
            return Question.REPEATED if period.overlap is Overlap.MOST else Question.PARTLY_REPEATED
    if period.overwritten:
        answers[Question.OVERWRITTEN] = choices.of_overwritten
    if set(answers.values()) == {"forget"}:
        return Action.REMAKE
    if not period.same_options:
        return Question.OPTIONS
    if set(answers.values()) == {"keep"}:
        return Action.KEEP
    return next((question for question, answer in answers.items() if not answer), Question.MIXED)


def _decide_gone(period: Period, choices: Choices, *, is_table: bool) -> Action | Question:
    """Keep a period that has no rows in the data, unless they may have been corrected away."""
    choice = choices.of_overwritten
    if period.renamed_to:
        return Action.REMAKE if choice == "forget" else Question.RENAMED
    in_place = period.overwritten and not is_table
    if period.was_gone or not (in_place or period.may_have_moved) or choice == "keep":
        return Action.LEAVE
    if not choice:
        return Question.OVERWRITTEN if in_place else Question.MOVED
    if in_place and len(period.lost) > period.overwritten and choices.dropped != "forget":
        return Question.MIXED if choices.dropped else Question.DROPPED
    return Action.REMAKE


class Listing:
    """The files of the data, to hold sketches against."""

    def __init__(
        self,
        recipe: Recipe,
        files: Sequence[DataFile],
        in_filter: Sequence[DataFile],
        choices: Choices,
    ) -> None:
        """`in_filter` are those of the files whose partitions pass the recorded filters."""
        self._recipe, self._files, self._gone = recipe, files, set(choices.gone)
        self._forgets_all = choices.dropped == "forget" and choices.overwritten != "keep"
        self._by_options: dict[int, dict[int, DataFile]] = {}
        self.files = self._identified(recipe.recorded)
        self.paths = {number: path_hash(file.location) for number, file in self.files.items()}
        # `hour=1` and `hour='1'` give files the same identities, but may pass other folders.
        passing = {file.location for file in in_filter}
        self._left_out = {n for n, file in self.files.items() if file.location not in passing}
        self._all_paths = set(self.paths.values())

    def period(self, name: str, record: Record | None, own: Sequence[DataFile] = ()) -> Period:
        """Compare a sketch with the data. `own` are the files in its partition's folders.

        Raises `UsageError` if the sketch was made with another --by.
        """
        recipe = self._recipe
        if not record or not record.header:
            return Period(name, recipe.parameters, record)
        origin = record.header.origin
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
            and identity([], query) == identity([], recipe.recorded)
        )
        parameters = record.header.parameters if same_options else recipe.parameters
        period = Period(name, parameters, record, same_options, present, lost=held - present)
        period.was_gone = record.digest in self._gone
        if record.kept and record.kept.parameters == parameters and not self._forgets_all:
            kept = self._files_in(name, record.kept)
            if same_options and kept <= period.lost:  # Else it is left from an earlier sketch.
                period.kept, period.lost = kept, period.lost - kept
        if period.lost and origin.period:
            unchanged = {path_hash(then[number].location) for number in present}
            period.overwritten = len((origin.period.paths & self._all_paths) - unchanged)
        elif len(own) > len(present):  # With no paths recorded, any new file may be a new version.
            period.overwritten = len(period.lost)
        return period

    def lost_paths(self, period: Period) -> set[int]:
        """Return the hashes of the paths of a period's lost files, if its sketch records them."""
        header = period.record.header if period.record else None
        paths = header.origin.period.paths if header and header.origin.period else frozenset()
        return set(paths - {self.paths[file] for file in period.counted})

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
        if header.key_types and not header.origin.parts:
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
