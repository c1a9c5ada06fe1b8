"""What a release promises, as data: `python -m tests.promised` prints it for a fixture."""

import importlib
import inspect
import json
import pkgutil

import typer

import mbws_bluesky
from mbws_bluesky.cli import _app

#: A lab's driver overrides these.
HOOKS = (
    "_acquire",
    "_start",
    "_moving",
    "_halt",
    "_show",
    "_select",
    "_set_gain",
    "_set_power",
    "_set_exposure",
)


def parameters(function):
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[p.name, p.kind.name, p.default is not p.empty] for p in listed]


def members(kind):
    """Those that this package defines, and not a library's base class."""
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("mbws_bluesky"):
            for name in [*vars(base), *vars(base).get("__annotations__", ())]:
                if not name.startswith("_") or (name in HOOKS and "drivers" in base.__module__):
                    yield name, inspect.getattr_static(kind, name, None)


def promised_objects():
    for module in pkgutil.iter_modules(mbws_bluesky.__path__):
        if not module.name.startswith("_"):
            package = importlib.import_module(f"mbws_bluesky.{module.name}")
            for name in package.__all__:
                yield f"{module.name}.{name}", getattr(package, name)


def promised():
    names, abstract = {}, {}
    for name, thing in promised_objects():
        names[name] = parameters(thing)
        if inspect.isclass(thing):
            abstract[name] = sorted(getattr(thing, "__abstractmethods__", ()))
            for member, value in members(thing):
                names[f"{name}.{member}"] = parameters(value) if inspect.isfunction(value) else []
    commands = typer.main.get_command(_app).commands
    flags = {
        name: sorted(flag for p in command.params for flag in (*p.opts, *p.secondary_opts))
        for name, command in commands.items()
    }
    return {"names": names, "abstract": abstract, "flags": flags}


if __name__ == "__main__":
    sections = [
        f'"{title}": {{\n' + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in rows.items()) + "\n}"
        for title, rows in promised().items()
    ]
    print("{\n" + ",\n".join(sections) + "\n}")
