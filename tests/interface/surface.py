"""The public interface as plain data. ``python surface.py`` prints a record of today's."""

import dataclasses
import importlib
import inspect
import json
import pkgutil

import typer

import cli

PACKAGES = (
    "floe_env",
    "surrogates",
    "filters",
    "floe_env.control",
    "floe_env.envs",
    "floe_env.tasks",
)
OTHERS = (
    "floe_env.drawing.figures",
    "floe_env.drawing.maps:draw_map",
    "floe_env.sightings:Sightings",
    "filters.ice.report:IceAssimilation",
    "floe_env.seeds:stream",
    "floe_env.seeds:Purpose",
    "floe_env.envs.single:FloeEnv",
    "floe_env.envs.vector:FloeVectorEnv",
)
_PLAIN = (bool, int, float, str, type(None))


def parameters(function):
    """[name, kind, default] of each parameter, where "required" stands for no default."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[p.name, p.kind.name, _default(p.default)] for p in found]


def _default(value):
    if value is inspect.Parameter.empty:
        return "required"
    return repr(value) if type(value) in _PLAIN else "optional"


def _ours(thing):
    return str(getattr(thing, "__module__", "")).split(".")[0] in PACKAGES


def members(thing):
    """The public attributes that we define, with the parameters of those that are functions."""
    if inspect.ismodule(thing):
        own = {
            k: v for k, v in vars(thing).items() if getattr(v, "__module__", 0) == thing.__name__
        }
    elif inspect.isclass(thing):
        own = {k: v for base in thing.__mro__[::-1] if _ours(base) for k, v in vars(base).items()}
        own |= dict.fromkeys(getattr(thing, "model_fields", ()))
        if dataclasses.is_dataclass(thing):
            own |= dict.fromkeys(field.name for field in dataclasses.fields(thing))
    else:
        return {}
    return {
        name: parameters(getattr(thing, name)) if inspect.isroutine(value) else None
        for name, value in own.items()
        if not name.startswith(("_", "model_"))
    }


def describe(path):
    thing = pkgutil.resolve_name(path)
    return {"parameters": parameters(thing), "members": members(thing)}


def options():
    commands = typer.main.get_command(cli.app).commands
    return {
        name: {flag: bool(getattr(p, "is_flag", False)) for p in command.params for flag in p.opts}
        for name, command in commands.items()
    }


if __name__ == "__main__":
    paths = [f"{p}:{name}" for p in PACKAGES for name in importlib.import_module(p).__all__]
    lines = [f"{json.dumps(path)}: {json.dumps(describe(path))}" for path in [*paths, *OTHERS]]
    print('{"names": {', ",\n".join(lines), f'}}, "options": {json.dumps(options())}}}', sep="\n")
