"""Settings as TOML: read with one clear message for each fault, and written with comments."""

import re
import textwrap
import tomllib
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

import tomli_w
from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from chocho_dask.errors import SettingsError
from chocho_dask.formats.text import read_text
from chocho_dask.limits import MAX_SETTINGS_BYTES
from chocho_dask.settings import Settings
from chocho_dask.settings.faults import Location, describe_faults, dotted

Model = TypeVar("Model", bound=BaseModel)

_MOST_FAULTS = 10
# A lone number with a decimal comma or a Fortran exponent. 1,000 is ambiguous and stays a fault.
_FOREIGN_NUMBER = re.compile(
    r"^([ \t]*[\w.]+[ \t]*=[ \t]*)(?![+-]?[1-9]\d{0,2},\d{3}\b)"
    r"([+-]?\d+(?:[.,]\d+)?(?:[eEdD][+-]?\d+)?)(?=[ \t]*(?:#|$))",
    re.MULTILINE,
)
_SYNTAX_HINTS = {
    r"[\u201c\u201d\u2018\u2019]": "use straight quotes",
    r'".*\\': "put a path with backslashes in single quotes",
    r"=\s*[+-]?[\d.]+\s*[,;\s]\s*[+-]?\d": "write a number as 1000.5, and a pair as [1, 2]",
    r"=\s*(True|False|TRUE|FALSE|yes|no|on|off)\b": "write true or false",
    r"=\s*(#|$)": "give a value, or leave the line out",
    r"=\s*[A-Za-z/~]": "put text in quotes",
    r"^\s*<": "convert a QDOAS project with `chocho settings --from-qdoas`",
    r"^[^=\[]*$": "write key = value, and start a comment with #",
}


def read_settings(path: Path) -> Settings:
    """The settings in a TOML file. Relative paths in it start from its folder."""
    return read_toml(path, Settings)


def resolve_settings(
    settings: Settings | str | PathLike[str] | None, spectra: str | PathLike[str] | None = None
) -> Settings:
    """Settings as given, from a file or by default. `spectra` overrides their own folder."""
    if not isinstance(settings, Settings):
        settings = Settings() if settings is None else read_settings(Path(settings).expanduser())
    if spectra is None:
        return settings
    inputs = settings.input.model_copy(update={"spectra": Path(spectra).expanduser().absolute()})
    return settings.model_copy(update={"input": inputs})


def read_toml(path: Path, model: type[Model]) -> Model:
    """A TOML file as an instance of `model`."""
    return validate(path, model, _parse(path, read_text(path, MAX_SETTINGS_BYTES)))


def validate(path: Path, model: type[Model], data: dict[str, Any]) -> Model:
    """Make a `model` of data that came from `path`, or raise a SettingsError that names it."""
    try:
        result = model.model_validate(data, context={"folder": path.absolute().parent})
    except ValidationError as error:
        faults = describe_faults(model, error)
    except RuntimeError as error:  # From a path that starts with ~ and an unknown user.
        faults = [f"a path cannot be expanded ({error})"]
    else:
        faults = list(_misplaced_booleans(data, result.model_dump()))
        if not faults:
            return result
    if len(faults) > _MOST_FAULTS:
        faults[_MOST_FAULTS:] = [f"and {len(faults) - _MOST_FAULTS} more faults"]
    raise SettingsError("\n".join(f"{path}: {fault}" for fault in faults))


def _parse(path: Path, text: str) -> dict[str, Any]:
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            spaced = re.sub(r"\xa0*=\xa0+|\xa0+=", " = ", text)
            spaced = re.sub(r"(?m)^```\w*$", "", spaced)  # As copied from a page of the manual.
            return tomllib.loads(_FOREIGN_NUMBER.sub(_plain_number, spaced))
    except RecursionError as error:
        raise SettingsError(f"{path}: its values are nested too deeply") from error
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        lines = text.split("\n") if place else text.rstrip().split("\n")
        line = lines[int(place[1]) - 1 if place else -1].strip()[:100]
        hints = [hint for pattern, hint in _SYNTAX_HINTS.items() if re.search(pattern, line)]
        cause = "; ".join([f"not valid TOML: {error}: {line!r}", *hints[:1]])
        raise SettingsError(f"{path}: {cause}") from error


def _plain_number(match: re.Match[str]) -> str:
    return match[1] + match[2].lower().replace(",", ".").replace("d", "e")


def _misplaced_booleans(given: Any, read: Any, location: Location = ()) -> Iterator[str]:
    """Pydantic takes true for 1, which would hide a slip such as `offset_terms = true`."""
    if isinstance(given, bool) and not isinstance(read, bool):
        yield f"{dotted(location)}: should be a number (found {str(given).lower()})"
    elif isinstance(given, dict) and isinstance(read, dict):
        for key in filter(read.__contains__, given):
            yield from _misplaced_booleans(given[key], read[key], (*location, key))
    elif isinstance(given, list) and isinstance(read, list | tuple):
        for index, pair in enumerate(zip(given, read, strict=False)):
            yield from _misplaced_booleans(pair[0], pair[1], (*location, index))


def format_settings(settings: BaseModel, comments: bool = True) -> str:
    """TOML that reads back as these settings. With comments, unset options show as comments."""
    return "\n".join(_table(settings, "", comments)).strip() + "\n"


def _table(section: BaseModel, prefix: str, comments: bool) -> Iterator[str]:
    fields = type(section).model_fields
    tables = {name: value for name, value in section if _is_table(value)}
    if comments and not prefix:
        yield from [*_comment(type(section).__doc__), ""]
    for name, value in section:
        if name in tables:
            continue
        if comments:
            yield from _comment(describe_field(fields[name]))
        if value is not None:
            yield f"{name} = {format_value(value)}"
        elif comments:
            yield f"# {name} ="
    for name, value in tables.items():
        single = isinstance(value, BaseModel)
        for index, item in enumerate([value] if single else value):
            yield ""
            if comments and index == 0:
                yield from _comment(fields[name].description or type(item).__doc__)
            yield f"[{prefix}{name}]" if single else f"[[{prefix}{name}]]"
            yield from _table(item, f"{prefix}{name}.", comments and index == 0)


def _is_table(value: object) -> bool:
    first = value[0] if isinstance(value, list | tuple) and value else value
    return isinstance(first, BaseModel)


def _comment(text: str | None) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(" ".join((text or "").split()), 98)]


def describe_field(field: FieldInfo) -> str:
    """A field's docstring, followed by its choices if it has any."""
    text = " ".join((field.description or "").split())
    if get_origin(field.annotation) is Literal:
        text += f" One of {', '.join(map(format_value, get_args(field.annotation)))}."
    return text


def format_value(value: object) -> str:
    """One value as TOML on one line."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(format_value, value))}]"
    if isinstance(value, dict):
        pairs = (f"{format_value(key)} = {format_value(item)}" for key, item in value.items())
        return f"{{{', '.join(pairs)}}}"
    if isinstance(value, float) and abs(value) >= 1e7 and float(f"{value:g}") == value:
        return f"{value:g}"
    text = tomli_w.dumps({"v": str(value) if isinstance(value, Path) else value})
    return text.removeprefix("v = ").removesuffix("\n")
