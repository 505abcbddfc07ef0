"""The transmitter's beam."""

import math

import msgspec

Vector = tuple[float, float, float]

SPEED_OF_LIGHT_MPS = 299_792_458.0
MAX_LENGTH_M = 1e10
PATTERNS = ("hard", "gaussian")
# A Gaussian main lobe is taken to reach this many half widths, where it is 27 dB down.
LOBE_WIDTHS = 3.0


class Beam(msgspec.Struct, frozen=True, omit_defaults=True):
    """Where the transmitter looks.

    Azimuth runs clockwise from north and elevation up from the horizontal. In the beam frame (x on
    the boresight, y horizontal to its left, z upward) the half widths bound atan2(y, x) and
    atan2(z, x). The optional limits bound the target's distance from the transmitter. With the pattern
    "gaussian" the half widths are no bounds, but the one-way 3 dB points.
    """

    azimuth_deg: float
    elevation_deg: float
    half_azimuth_deg: float
    half_elevation_deg: float
    range_min_m: float | None = None
    range_max_m: float | None = None
    pattern: str = "hard"

    def __post_init__(self) -> None:
        if self.pattern not in PATTERNS:
            raise ValueError(f'pattern must be "hard" or "gaussian", not {self.pattern[:40]!r}')
        # Each test is written so that NaN fails it.
        if not -1e9 <= self.azimuth_deg <= 1e9:
            raise ValueError(f"azimuth_deg must be a finite angle, not {self.azimuth_deg}")
        if not -90 <= self.elevation_deg <= 90:
            raise ValueError(f"elevation_deg must be from -90 to 90, not {self.elevation_deg}")
        if not 0 < self.half_azimuth_deg < 90:
            raise ValueError(_half_width_error("half_azimuth_deg", self.half_azimuth_deg))
        if not 0 < self.half_elevation_deg < 90:
            raise ValueError(_half_width_error("half_elevation_deg", self.half_elevation_deg))
        if self.range_min_m is not None and not 0 <= self.range_min_m <= MAX_LENGTH_M:
            raise ValueError(f"range_min_m must be finite and 0 or more, not {self.range_min_m}")
        if self.range_max_m is not None:
            if not 0 < self.range_max_m <= MAX_LENGTH_M:
                raise ValueError(f"range_max_m must be finite and above 0, not {self.range_max_m}")
            if self.range_max_m < (self.range_min_m or 0):
                raise ValueError("range_max_m must not be below range_min_m")


def _half_width_error(name: str, value: float) -> str:
    return f"{name} must be above 0 and below 90, not {value}"


def beam_axes(beam: Beam | None) -> tuple[Vector, Vector, Vector]:
    """The beam frame's x, y and z axes in east, north, up. With no beam, the local axes."""
    if beam is None:
        return (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
    azimuth, elevation = math.radians(beam.azimuth_deg), math.radians(beam.elevation_deg)
    east, north = math.sin(azimuth), math.cos(azimuth)
    level, up = math.cos(elevation), math.sin(elevation)
    return (east * level, north * level, up), (-north, east, 0.0), (-east * up, -north * up, level)


def widened_deg(half_deg: float) -> float:
    return min(LOBE_WIDTHS * half_deg, 45 + half_deg / 2)


def beam_tangents(beam: Beam | None) -> tuple[float, float]:
    """The tangents of the half widths, the paper's γ_a and γ_e. Zeros stand for no beam.

    For a Gaussian beam they are of its main lobe's reach.
    """
    if beam is None:
        return 0.0, 0.0
    narrowest = 1e-12  # keeps a beam that underflows from being read as none
    azimuth, elevation = beam.half_azimuth_deg, beam.half_elevation_deg
    if beam.pattern == "gaussian":
        azimuth, elevation = widened_deg(azimuth), widened_deg(elevation)
    return (
        max(math.tan(math.radians(azimuth)), narrowest),
        max(math.tan(math.radians(elevation)), narrowest),
    )


def range_limits(beam: Beam | None) -> tuple[float, float]:
    """The least and the greatest range that a fix may have."""
    if beam is None:
        return 0.0, math.inf
    return beam.range_min_m or 0.0, beam.range_max_m or math.inf
