"""A program written against a release must work in every later one."""

import inspect
import json
import pkgutil
import subprocess
import sys
from dataclasses import dataclass

import pytest

from tests.bench import ROOT
from tests.promised import members, parameters, promised, promised_objects

RELEASES = sorted(ROOT.glob("tests/data/release-*"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def then(request):
    return json.loads((request.param / "promised.json").read_text(encoding="utf-8"))


def test_every_name_takes_the_arguments_that_it_took(then):
    now = promised()["names"]
    for name, old in then["names"].items():
        if name not in now:  # it may be inherited from a library by now
            now[name] = parameters(pkgutil.resolve_name(f"mbws_bluesky.{name}"))
        # What a class keeps to itself is no part of a call.
        old, new = ([p for p in listed if p[0][0] != "_"] for listed in (old, now[name]))
        by_place = [p[0] for p in old if p[1] != "KEYWORD_ONLY"]
        assert [p[0] for p in new if p[1] != "KEYWORD_ONLY"][: len(by_place)] == by_place, name
        assert {p[0] for p in old} <= {p[0] for p in new}, name
        needed = [{p[0] for p in ps if not p[2] and "VAR" not in p[1]} for ps in (new, old)]
        assert needed[0] <= needed[1], name


def test_a_labs_driver_needs_no_new_hook(then):
    now = promised()["abstract"]
    assert all(set(now[name]) <= set(hooks) for name, hooks in then["abstract"].items())


def test_every_command_takes_its_flags(then):
    now = promised()["flags"]
    assert {name: set(flags) - set(now[name]) for name, flags in then["flags"].items()} == {
        name: set() for name in then["flags"]
    }


def test_the_first_releases_example_runs(tmp_path):
    script = ROOT / "tests/data/release-0.1.0/first_stack.py"
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    without, corrected = (float(line.split()[-2]) for line in done.stdout.splitlines()[-2:])
    assert corrected > 5 * without


def says_what_it_is(thing):
    """In words of its own: not its base class's, nor the signature that a dataclass is given."""
    text = (thing.__doc__ or "").strip()
    return bool(text) and not text.startswith(f"{getattr(thing, '__name__', '')}(")


def test_a_borrowed_or_generated_docstring_does_not_count():
    @dataclass
    class Generated:
        depth: float

    class Borrowed(dict):
        pass

    for kind in (Generated, Borrowed):
        assert inspect.getdoc(kind)
        assert not says_what_it_is(kind)


def test_every_promised_class_and_method_says_what_it_is():
    silent = []
    for name, thing in promised_objects():
        if callable(thing) and not says_what_it_is(thing):
            silent.append(name)
        for member, value in members(thing) if inspect.isclass(thing) else ():
            described = inspect.isfunction(value) or isinstance(value, property | classmethod)
            # A method may leave the words to the one that it overrides.
            if described and not inspect.getdoc(getattr(thing, member)):
                silent.append(f"{name}.{member}")
    assert not silent, " ".join(silent)
