"""100 sites × 30 days of text keys, with planted changes, a silent site and a change of size.

It checks the answers and their intervals, sets 3,000 sketches beside 300, and sets ours beside
the frequent items of Apache DataSketches at equal bytes. It needs Linux.
"""

import argparse
import datetime as dt
import logging
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from datasketches import frequent_items_error_type, frequent_strings_sketch

import distsketch
from benchmarks.history import FIRST_DAY, in_new_process
from benchmarks.reporting import machine, table

BITS = 18  # Keys are ⌊2^(BITS·u)⌋ for uniform u, so the key r has a share of about 1 / (12.5 r).
NAMES = pa.array([f"/page/{key * 2654435761 % 2**32:08x}" for key in range(2**BITS)])
NUMBERS = {name: number for number, name in enumerate(NAMES.to_pylist())}
# Light keys, which then gain these shares of every site's rows.
PLANTED = np.arange(10) * 1000 + 100_000
GAINS = np.geomspace(0.002, 0.02, len(PLANTED))
LISTED = 20
DEPTHS = 20, 200  # Of the lists that are set beside the peer's.
SILENT_SITE = 1


@dataclass(frozen=True)
class Fleet:
    folder: Path
    sites: int
    days: int
    rows: int  # Of each site on each day.
    changed_days: int  # The planted keys gain on this many days, the last.
    k: int
    first_day_of_larger_k: int | None = None
    has_silent_site: bool = False  # On the last day.

    def counts(self, site: int, day: int) -> np.ndarray:
        rng = np.random.default_rng([site, day])
        counts = np.bincount(np.exp2(BITS * rng.random(self.rows)).astype(int), minlength=2**BITS)
        if day >= self.days - self.changed_days:
            counts[PLANTED] += rng.poisson(GAINS * self.rows)
        return counts

    def save(self) -> tuple[np.ndarray, np.ndarray]:
        """Write the sketches. Return days × keys of true totals, and the silent site's part."""
        with ThreadPoolExecutor(2) as pool:
            totals, silent = zip(*pool.map(self._save_day, range(self.days)), strict=True)
        return np.array(totals), np.array(silent)

    def _save_day(self, day: int) -> np.ndarray:
        totals = np.zeros((2, 2**BITS), np.int32)
        is_larger = self.first_day_of_larger_k is not None and day >= self.first_day_of_larger_k
        for site in range(self.sites):
            if self.has_silent_site and (site, day) == (SILENT_SITE, self.days - 1):
                continue
            counts, sketch = self.counts(site, day), distsketch.Sketch(self.k * (1 + is_larger))
            keys = np.flatnonzero(counts > 0)
            sketch.update(NAMES.take(keys), counts[keys])
            path = self.folder / f"site={site}" / f"day={FIRST_DAY + dt.timedelta(day)}.sketch"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(sketch.to_bytes())
            totals[: 1 + (site == SILENT_SITE), keys] += counts[keys]
        return totals


def numbers_of(keys: list) -> np.ndarray:
    return np.array([NUMBERS[key] for key in keys], int)


def answer_rows(fleet: Fleet, truth: np.ndarray, silent: np.ndarray) -> Iterator[list[str]]:
    """Ask each kind of question, and check its keys, its intervals and who it says is missing."""
    folder, days = fleet.folder, fleet.changed_days

    def change(totals: np.ndarray) -> np.ndarray:
        return totals[-days:].sum(axis=0) - totals[-2 * days : -days].sum(axis=0)

    named = NAMES.take(np.unique(np.geomspace(1, 2**BITS - 1, 500).astype(int)))
    diff = partial(distsketch.diff, folder, last=days, n=LISTED)
    questions = {
        "decode -n 1000": (partial(distsketch.decode, folder, n=1000), truth.sum(axis=0)),
        f"diff --last {days}": (diff, change(truth)),
        f"diff --last {days} --matched": (partial(diff, matched=True), change(truth - silent)),
        f"query, {len(named)} keys": (partial(distsketch.query, folder, named), truth.sum(axis=0)),
        f"history, {len(named)} keys": (partial(distsketch.history, folder, named), truth.T),
    }
    for name, (ask, true) in questions.items():
        found = ask()
        keys = numbers_of(found.keys)
        holds, is_exact = (
            (found.low <= true[keys]) & (true[keys] <= found.high),
            found.low == found.high,
        )
        assert holds[is_exact].all(), "a total that is called exact is wrong"
        yield [
            name,
            f"{np.isin(PLANTED, keys).sum()} of {len(PLANTED)}" if name.startswith("diff") else "",
            ", ".join(f"site={entry['site']}" for entry in found.missing) or "none",
            f"{np.count_nonzero(is_exact):,}",
            f"{np.count_nonzero(holds & ~is_exact):,} of {np.count_nonzero(~is_exact):,}",
        ]


def cost_rows(fleet: Fleet) -> Iterator[list[str]]:
    """Time each question on a tenth of the sites and on all, each in a process of its own."""
    few = [fleet.folder / f"site={site}" for site in range(max(fleet.sites // 10, 1))]
    for name, ask in {"decode": distsketch.decode, "history": distsketch.history}.items():
        warm_up = partial(ask, few[0], last=2)
        small, large = (in_new_process(partial(ask, f), warm_up) for f in (few, fleet.folder))
        seconds = [f"{small[0]:.2f}", f"{large[0]:.2f}", f"{large[0] / small[0]:.1f}"]
        yield [name, *seconds, f"{small[1] / 1e6:.0f}", f"{large[1] / 1e6:.0f}"]


def frequent_items(fleet: Fleet, lg_size: int) -> tuple[float, list[np.ndarray]]:
    """Return the mean bytes of their sketches, and two pairs of days × keys: estimates and lows.

    They get what suits them: each key once with its total, compression as ours has, and sums that
    are large enough to lose nothing more.
    """
    sizes, tables = [], np.zeros((2, fleet.days, 2**BITS), np.int64)
    for day in range(fleet.days):
        total = frequent_strings_sketch(BITS + 1)
        for site in range(fleet.sites):
            counts, sketch = fleet.counts(site, day), frequent_strings_sketch(lg_size)
            keys = np.random.default_rng(site).permutation(np.flatnonzero(counts))
            for name, weight in zip(
                NAMES.take(keys).to_pylist(), counts[keys].tolist(), strict=True
            ):
                sketch.update(name, weight)
            sizes.append(len(pa.compress(sketch.serialize(), "zstd")))
            total.merge(sketch)
        items = total.get_frequent_items(frequent_items_error_type.NO_FALSE_NEGATIVES, 1)
        names, estimates, lows, _ = zip(*items, strict=True)
        tables[:, day, numbers_of(list(names))] = estimates, lows
    return float(np.mean(sizes)), list(tables)


def score(keys: np.ndarray, estimates: np.ndarray, true: np.ndarray, n: int) -> tuple[int, float]:
    """Return how many of the true n largest are in a list's first n, and their mean error."""
    keys, bar = keys[:n], np.sort(np.abs(true))[-n]
    return int(np.sum(np.abs(true[keys]) >= bar)), np.abs(estimates[:n] - true[keys]).mean()


def scores(lists: list[tuple[np.ndarray, np.ndarray]], true: np.ndarray) -> list[str]:
    """Score lists of keys and estimates at each depth, by whichever does best there."""
    best = (
        max((score(*each, true, n) for each in lists), key=lambda s: (s[0], -s[1])) for n in DEPTHS
    )
    return [f"{hits} ({error:,.1f})" for hits, error in best]


def ranked(estimates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    keys = np.argsort(-np.abs(estimates))
    return keys, estimates[keys]


def peer_rows(fleet: Fleet) -> list[list[str]]:
    """Set ours beside theirs, whose sizes are powers of two: the one under ours and the next."""
    truth, folder = fleet.save()[0], fleet.folder
    top, change = truth[1], truth[1] - truth[0]
    our_bytes = np.mean([path.stat().st_size for path in folder.rglob("*.sketch")])
    ours = [f"distsketch, k = {fleet.k}", f"{our_bytes / 1000:,.0f}"]
    for ask, true in (distsketch.decode, top), (distsketch.diff, change):
        found = ask(folder, last=1, n=max(DEPTHS))
        ours += scores([(numbers_of(found.keys), found.estimates)], true)
    theirs = []
    for lg_size in range(int(np.log2(our_bytes / 8)), BITS + 2):  # A place takes under 8 bytes.
        size, tables = frequent_items(fleet, lg_size)
        tops = scores([ranked(days[1]) for days in tables], top)
        changes = scores([ranked(days[1] - days[0]) for days in tables], change)
        theirs.append([f"frequent items, 2^{lg_size}", f"{size / 1000:,.0f}", *tops, *changes])
        if size > our_bytes:
            break
    return [ours, *theirs[-2:]]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=100)
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--rows", type=int, default=25_000, help="of each site on each day")
    options = parser.parse_args(arguments)
    sites, days, rows = options.sites, options.days, options.rows
    logging.getLogger("distsketch").setLevel(logging.ERROR)
    print(machine("distsketch", "datasketches"))
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        fleet = Fleet(folder / "fleet", sites, days, rows, days // 4, 10, 2 * days // 3, True)
        headings = [
            "",
            "Planted keys listed",
            "Missing",
            "Exact totals",
            "Other intervals that hold",
        ]
        title = f"{sites} sites × {days} days of {rows:,} rows"
        print(table(title, headings, answer_rows(fleet, *fleet.save())))
        headings = ["", "A tenth, s", "All, s", "Ratio", "A tenth, peak MB", "All, peak MB"]
        print(table("A tenth of the sites, and all", headings, cost_rows(fleet)))
        busy = Fleet(folder / "busy", max(sites // 10, 2), 2, 20 * rows, 1, 10)
        headings = ["", "kB", *(f"{kind} {n}" for kind in ("Top", "Changes") for n in DEPTHS)]
        title = f"{busy.sites} sites × 2 days of {busy.rows:,} rows"
        print(table(title, headings, peer_rows(busy)))


if __name__ == "__main__":
    main()
