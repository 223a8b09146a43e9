"""Writing text files, and reading their rows back through a dataset."""

from distsketch.execution.runners import ThreadRunner
from distsketch.expr.query import Query
from distsketch.sources.open import open_dataset
from distsketch.sources.text.options import TextOptions


def save(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode() if isinstance(text, str) else text)
    return path


def shards_of(path, *columns, **options):
    """Return the batches of each shard, with shards as small as they can be."""
    scan = open_dataset(path, None, ThreadRunner(), TextOptions(**options)).bind(Query.of(columns))
    return [list(shard.read()) for shard in scan.shards(1)]


def rows_of(path, *columns, **options):
    batches = (batch for shard in shards_of(path, *columns, **options) for batch in shard)
    return [row for b in batches for row in zip(*(key.to_pylist() for key in b.keys), strict=True)]
