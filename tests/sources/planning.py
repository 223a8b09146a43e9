"""Planning and reading a dataset as a job does, without encoding it."""

from distsketch.execution.runners import ThreadRunner
from distsketch.expr.query import Query
from distsketch.sources.open import open_dataset


def planned(path, key, where=None):
    return open_dataset(path, None, ThreadRunner()).bind(Query.of(key, where=where))


def batches_of(scan):
    return [batch for shard in scan.shards(1) for batch in shard.read()]


def values_of(scan):
    """Return the first key column of every row that is read."""
    return [value for batch in batches_of(scan) for value in batch.keys[0].to_pylist()]
