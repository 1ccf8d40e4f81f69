"""The calibrated reference and cross-sections, from which the fit's model is built."""

from dataclasses import dataclass

from chocho_dask.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Term:
    """One fitted quantity, as the products name and scale it."""

    name: str
    #: Unit in the products.
    unit: str = "1"
    #: The fitted coefficient times this is in `unit`.
    scale: float = 1.0


@dataclass(frozen=True)
class Calibration:
    """Results of the calibration against the solar atlas, each [row, sub-window]; NaN if failed."""

    wavelength: Floats
    shift: Floats
    squeeze: Floats
    rms: Floats
    slit_fwhm: Floats


@dataclass(frozen=True)
class Basis:
    """The reference and the cross-sections of some rows, on the reference's channels."""

    terms: tuple[Term, ...]
    #: [row, channel] wavelengths of the reference, as its file labels them.
    label: Floats
    #: [row, channel] the same after calibration.
    wavelength: Floats
    #: [row, channel] NaN where a channel is unusable.
    reference: Floats
    #: [row, term, channel] optical depth per unit coefficient. Only the fit window need be filled.
    #: A term that is not fitted is NaN throughout.
    cross_sections: Floats
    #: [row] 0, or the `Flag` that says why the row cannot be fitted.
    flags: Ints
    calibration: Calibration
    #: [row] true where the calibration failed, and is interpolated from the neighbouring rows.
    borrowed: Mask
