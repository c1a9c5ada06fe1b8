import sys
import warnings

import pytest

from mbws_bluesky.cli import main


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs `mbws` in this process and gives its output. A failure raises SystemExit(message)."""
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["mbws", *map(str, arguments)])
        try:
            main()
        except SystemExit as ending:
            if ending.code:
                raise
        return capsys.readouterr().out

    return run
