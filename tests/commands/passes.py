"""Counting a job's passes over its data, from the progress that it reports."""

from distsketch import notes
from distsketch.commands.request import Request
from distsketch.commands.run import run
from distsketch.execution.runners import ThreadRunner


def with_passes(command, **options):
    """Run a command, and return its result and the label of each pass."""
    labels = []

    def progress(label, done, total):
        if not done and label != "Reading footers" and label not in labels[-1:]:
            labels.append(label)

    request = Request.of(command, **options)
    with notes.collected():
        return run(request, ThreadRunner(progress)), labels
