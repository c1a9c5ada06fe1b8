"""What the tests of several plans share."""

from mbws_bluesky.offline import verify
from mbws_bluesky.plans import correct_at, take_substack
from mbws_bluesky.report import write_report
from mbws_bluesky.simulation import rough_surface


def pause_at(bench, numbers):
    """Ask for a pause during the messages with these numbers, as Ctrl-C Ctrl-C would."""
    seen = []

    def hook(msg):
        seen.append(msg.command)
        if len(seen) in numbers:
            bench.RE.loop.create_task(bench.RE._request_pause_coro())

    bench.RE.msg_hook = hook
    return seen


ABERRATION = (0, 0, 0, 0, 0.5, -0.4, 0.3, 0, 0, 0.2, -0.35)
SURFACE, OTHER = (rough_surface(2.5, 30, width=300, seed=seed) for seed in (1, 2))
VIEW = {"width": 8.0, "pixels": 32}


def matches(run):
    return [check.matches for check in verify(run)]


def page(run, folder):
    write_report(run, folder / "page.html")
    html = (folder / "page.html").read_text(encoding="utf-8")
    assert "could not be drawn" not in html
    return html


def both_ways(microscope, depth, model=None):
    for correction in ("none", "model"):
        yield from correct_at(microscope, depth, x=4, model=model, correction=correction, **VIEW)
        yield from take_substack(microscope, 3, 1.0)
