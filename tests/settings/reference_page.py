"""The tables of docs/settings.md. To rewrite them: python -m tests.settings.reference_page"""

from pathlib import Path

from pydantic import BaseModel

from chocho_dask.formats.settings_file import describe_field, format_value
from chocho_dask.settings import Settings
from chocho_dask.settings.fit import Absorber

PAGE = Path(__file__).parents[2] / "docs" / "settings.md"
START = "<!-- From here on, written by: python -m tests.settings.reference_page -->\n"


def table(heading, model):
    lines = ["", f"### `{heading}`", "", model.__doc__.splitlines()[0], ""]
    lines += ["| Key | Default | Meaning |", "|---|---|---|"]
    for name, field in model.model_fields.items():
        default = field.get_default(call_default_factory=True)
        if field.is_required():
            shown = "required"
        elif name == "absorbers":
            shown = "the built-in ones"
        else:
            shown = "unset" if default is None else f"`{format_value(default)}`"
        lines.append(f"| `{name}` | {shown} | {describe_field(field)} |")
    return lines


def tables():
    lines = []
    for name, section in Settings():
        if isinstance(section, BaseModel):
            lines += table(f"[{name}]", type(section))
        if name == "fit":
            lines += table("[[fit.absorbers]]", Absorber)
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    introduction = PAGE.read_text("utf-8").partition(START)[0]
    PAGE.write_text(introduction + START + tables(), "utf-8")
