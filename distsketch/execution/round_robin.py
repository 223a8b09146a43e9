"""Sharing a stream between threads, as cards are dealt: each item to the next thread in turn."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle
from queue import Queue
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Items that wait for each thread. One is enough to keep it busy while the next is read.
_WAITING = 1


def deal(
    items: Iterable[_Item], work: Callable[[Iterator[_Item]], _Result], threads: int
) -> list[_Result]:
    """Call `work` on each of some threads with its share of the items, and return the results.

    The items are drawn on the calling thread, which is the only one that a database cursor may
    allow, and no faster than they are used. Which thread gets an item never depends on timing.
    Drawing stops early if a thread fails, or if all have returned.
    """
    hands: list[Queue[_Item | None]] = [Queue(_WAITING) for _ in range(threads)]
    failed = threading.Event()
    results: dict[int, _Result] = {}

    def play(place: int) -> None:
        share = _until_none(hands[place])
        try:
            results[place] = work(item for item in share)  # So that `work` cannot close `share`.
        except BaseException:
            failed.set()
            raise
        finally:
            for _ in share:  # Or the dealer would wait for ever on a full hand.
                pass

    with ThreadPoolExecutor(threads, "distsketch-stream") as pool:
        try:
            players = [pool.submit(play, place) for place in range(threads)]
            for hand, item in zip(cycle(hands), items):
                hand.put(item)
                if failed.is_set() or len(results) == threads:
                    break
        finally:
            for hand in hands:
                hand.put(None)
    for player in players:
        player.result()
    return [results[place] for place in range(threads)]


def _until_none(hand: "Queue[_Item | None]") -> Iterator[_Item]:
    while (item := hand.get()) is not None:
        yield item
