"""``python -m mbws_bluesky`` is the ``mbws`` command."""

from .cli import main

main()
