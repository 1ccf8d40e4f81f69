"""The S5P L2 products that can be read and gridded, and what sets each apart."""

import math
from collections.abc import Container
from dataclasses import dataclass, replace
from os import PathLike

from chocho_dask.errors import InputError, SettingsError
from chocho_dask.formats.names import L2, NO2
from chocho_dask.formats.products.layout import COLUMN

#: What users may give as `column`.
COLUMNS = ("standard", "refined")
_REFINED = "_refined"


@dataclass(frozen=True)
class Gas:
    name: str
    #: The product type in a file's name.
    kind: str
    column: str
    #: The lowest qa_value that the product's makers advise. Their "above 0.5" is 0.51.
    min_qa: float
    standard_name: str
    #: A better column, which only some files fill.
    destriped: str | None = None

    @property
    def precision(self) -> str:
        return f"{self.column}_precision"

    @property
    def trueness(self) -> str:
        """The name of the standard column's trueness. Means of either column use this name too."""
        return f"{self.column.removesuffix(_REFINED)}_trueness"

    def trueness_among(self, names: Container[object]) -> str:
        """The name of the column's own trueness if `names` has it, else the standard column's."""
        return own if (own := f"{self.column}_trueness") in names else self.trueness

    @property
    def total_error(self) -> str:
        return f"{self.column}_total_error"

    @property
    def variant(self) -> str:
        """Which of `COLUMNS` the names above belong to. Outputs store it as `column`."""
        return "refined" if self.column.endswith(_REFINED) else "standard"

    @property
    def label(self) -> str:
        """What messages call the gas and its column."""
        return f"refined {self.name}" if self.variant == "refined" else self.name

    def with_column(self, column: str) -> "Gas":
        """The same gas, with the variable names of its "standard" or "refined" column."""
        if column not in COLUMNS:
            raise SettingsError(f"the column {column!r} is none of {', '.join(COLUMNS)}")
        if column == "refined" and self.kind != L2:
            raise SettingsError(f"only glyoxal has a refined column, and {self.name} has none")
        ending = _REFINED if column == "refined" else ""
        return replace(self, column=self.column.removesuffix(_REFINED) + ending)

    def check_column(self, source: str | PathLike[str], variables: Container[object]) -> None:
        """Refuse a file's fields, or a Dataset, without the refined column if that is chosen."""
        if self.variant == "refined" and not all(
            name in variables for name in (self.column, self.precision)
        ):
            raise InputError(source, "it has no refined column; `chocho refine` adds one")


# fmt: off
GLYOXAL = Gas("glyoxal", L2, COLUMN, 0.5, "troposphere_mole_content_of_glyoxal")
CO = Gas("co", "L2__CO____", "carbonmonoxide_total_column", 0.51,
         "atmosphere_mole_content_of_carbon_monoxide", "carbonmonoxide_total_column_corrected")
HCHO = Gas("hcho", "L2__HCHO__", "formaldehyde_tropospheric_vertical_column", 0.51,
           "troposphere_mole_content_of_formaldehyde")
GASES = (
    GLYOXAL,
    CO,
    HCHO,
    Gas("no2", NO2, "nitrogendioxide_tropospheric_column", 0.76,
        "troposphere_mole_content_of_nitrogen_dioxide"),
)
# fmt: on


def gas_named(name: str) -> Gas:
    for gas in GASES:
        if gas.name == name.lower():
            return gas
    raise SettingsError(f"the gas {name!r} is none of {', '.join(gas.name for gas in GASES)}")


def stored_qa(min_qa: float) -> int:
    """The lowest stored qa_value, in hundredths, that reaches `min_qa`."""
    if not 0 <= min_qa <= 1:
        raise SettingsError(f"the lowest qa_value must lie between 0 and 1, not {min_qa:g}")
    # 0.07 * 100 is 7.000000000000001, and a limit may come as float32.
    return math.ceil(round(float(min_qa) * 100, 4))
