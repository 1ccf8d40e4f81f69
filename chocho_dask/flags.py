"""The bits of `processing_quality_flags`: why a pixel has no column, or what it went through."""

from enum import IntFlag


class Flag(IntFlag):
    """Bits 0 to 15 cost a pixel its column. The higher bits only inform."""

    GEOLOCATION_ERROR = 1 << 0
    SOLAR_ZENITH_OUT_OF_RANGE = 1 << 1
    SOLAR_ECLIPSE = 1 << 2
    SPACECRAFT_MANOEUVRE = 1 << 3
    RADIANCE_MISSING = 1 << 4
    RADIANCE_SATURATED = 1 << 5
    WAVELENGTH_ERROR = 1 << 6
    REFERENCE_MISSING = 1 << 7
    CALIBRATION_FAILED = 1 << 8
    FIT_NOT_CONVERGED = 1 << 9
    AIR_MASS_FACTOR_MISSING = 1 << 10
    OUTSIDE_REGION = 1 << 11

    CHANNELS_LEFT_OUT = 1 << 16
    SPIKES_REMOVED = 1 << 17
    CLOUD_INFORMATION_MISSING = 1 << 18
    NO2_CORRECTED = 1 << 19
    SUN_GLINT_POSSIBLE = 1 << 20
    SOUTH_ATLANTIC_ANOMALY = 1 << 21
    CALIBRATION_BORROWED = 1 << 22


ERROR_BITS = 0xFFFF


class RefinementFlag(IntFlag):
    """The bits of `refinement_flags`: why a refined column is nearer to the standard one."""

    UNSUITABLE_SCENE = 1 << 0
    FEW_NEIGHBOURS = 1 << 1
    NO_OCEAN = 1 << 2
    NO_BRIGHTNESS_CORRECTION = 1 << 3
    SECTOR_NOT_SCREENED = 1 << 4
    STANDARD_NO2_CORRECTION = 1 << 5
