import inspect
from unittest import mock

import pytest

from mbws_bluesky import ioc

DEFAULT = inspect.signature(ioc.serve).parameters["idle_limit"].default


@pytest.mark.parametrize(
    ("flags", "limit"),
    [([], DEFAULT), (["--idle-limit", "2.5"], 2.5), (["--idle-limit", "0"], None)],
)
def test_the_idle_limit_reaches_the_ioc(command, monkeypatch, flags, limit):
    monkeypatch.setattr(ioc, "serve", serve := mock.Mock())
    command("ioc", *flags)
    assert serve.call_args.kwargs["idle_limit"] == limit
