"""Saying what is wrong with settings: the key, the cause, and the key that may have been meant."""

from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError

#: The tables, places in lists and key that lead to a value.
Location = tuple[str | int, ...]


def describe_faults(model: type[BaseModel], error: ValidationError) -> list[str]:
    details = error.errors(include_url=False)
    parents = {detail["loc"][:depth] for detail in details for depth in range(len(detail["loc"]))}
    # A list also counts as too short once its faulty items are dropped.
    kept = [d for d in details if d["type"] != "too_short" or d["loc"] not in parents]
    return [_describe(model, detail) for detail in kept]


def _describe(model: type[BaseModel], detail: Mapping[str, Any]) -> str:
    location, kind, value = detail["loc"], detail["type"], detail["input"]
    if kind == "extra_forbidden":
        cause = f"unknown setting; {_suggestion(model, location)}"
    elif kind == "value_error":
        cause = str(detail["ctx"]["error"])
    elif kind == "missing":
        cause = "is missing"
    else:
        expected = {
            "model_type": "should be a table, under a heading in brackets",
            "tuple_type": "should be a list in brackets; a list of tables has [[double]] brackets",
            "path_type": "should be a path in quotes",
        }.get(kind, detail["msg"].removeprefix("Input ").replace("Tuple", "the list"))
        cause = f"{expected} (found {repr(value)[:60]})"
    return f"{dotted(location)}: {cause}" if location else cause


def dotted(location: Location) -> str:
    parts = (f"[{part + 1}]" if isinstance(part, int) else f".{part[:60]}" for part in location)
    return "".join(parts).removeprefix(".")


def _suggestion(model: type[BaseModel], location: Location) -> str:
    """The nearest key of the same table, or the same key in another."""
    *table, name = (part for part in location if isinstance(part, str))
    name = name.lower()[:60]
    keys = list(_keys(model))
    siblings = [key[-1] for key in keys if list(key[:-1]) == table]
    elsewhere = [".".join(key) for key in keys if key[-1] == name]
    close = (
        get_close_matches(name, siblings, n=1, cutoff=0.8)
        or elsewhere
        or get_close_matches(name, siblings, n=1)
        or [key for key in siblings if name in key]
    )
    return f"did you mean {' or '.join(close)}?" if close else f"known: {', '.join(siblings)}"


def _keys(annotation: Any) -> Iterator[tuple[str, ...]]:
    if get_origin(annotation) is None and hasattr(annotation, "model_fields"):
        for name, field in annotation.model_fields.items():
            yield (name,)
            yield from ((name, *key) for key in _keys(field.annotation))
    for argument in get_args(annotation):
        yield from _keys(argument)
