"""What all sections of the settings share."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationInfo


class Section(BaseModel):
    """A table of the settings file. A field's docstring is its comment there."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, use_attribute_docstrings=True, allow_inf_nan=False
    )


def refuse_newer(data: Any, known: int, what: str) -> Any:
    """Refuse a file of a newer version, before its unknown keys are reported as the fault."""
    version = data.get("version") if isinstance(data, dict) else None
    if isinstance(version, int) and version > known:
        raise ValueError(
            f"version {version} is newer than the {what} that this chocho-dask reads "
            f"(version {known}); upgrade chocho-dask"
        )
    return data


def _not_empty(path: object) -> object:
    """An empty path would be taken for the settings file's own folder."""
    if isinstance(path, str) and not path.strip():
        raise ValueError("is empty; give a path, or leave the key out")
    return path


def _absolute(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path.cwd())
    return (folder / path.expanduser()).absolute()


def _ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError("the first number must be below the second")
    return pair


def _latitudes(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] < -90 or pair[1] > 90:
        raise ValueError("latitudes lie between -90 and 90")
    return pair


def _longitudes(pair: tuple[float, float]) -> tuple[float, float]:
    if not all(-180 <= value <= 360 for value in pair) or pair[0] == pair[1]:
        raise ValueError("give two different longitudes between -180 and 360, west then east")
    return pair


#: A path that the user gave. A relative one starts from the settings file's folder.
UserPath = Annotated[Path, BeforeValidator(_not_empty), AfterValidator(_absolute)]
Interval = Annotated[tuple[float, float], AfterValidator(_ascending)]
Latitudes = Annotated[Interval, AfterValidator(_latitudes)]
#: West, then east. The span runs eastward and may cross the date line.
Longitudes = Annotated[tuple[float, float], AfterValidator(_longitudes)]
