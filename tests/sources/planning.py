"""Planning and reading a dataset as a job does, without encoding it."""

from distsketch.execution.runners import ThreadRunner
from distsketch.expr.query import Query
from distsketch.sources.parquet.plan import plan_of
from distsketch.sources.parquet.reader import read_shard
from distsketch.sources.parquet.shards import shards
from distsketch.sources.survey import listing_of, survey


def planned(path, key, where=None):
    query = Query.of(key, where=where)
    return plan_of(survey(listing_of(path, None), query, ThreadRunner()), query, {})


def batches_of(plan):
    return [batch for part in shards(plan.footers, 1) for batch in read_shard(part, plan.reading)]


def values_of(plan):
    """Return the first key column of every row that is read."""
    return [value for batch in batches_of(plan) for value in batch.keys[0].to_pylist()]
