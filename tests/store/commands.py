"""The `mbws` command, run in the test's own process."""

from mbws_bluesky.cli import _app


def mbws(*arguments):
    _app([str(word) for word in arguments], standalone_mode=False)
