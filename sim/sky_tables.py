"""The tables of a scenario that describe a real sky."""

from typing import Annotated, Literal

from msgspec import Meta

from fusion_node.config.tomlfile import NotNegative, Number, Position, Positive, Section

Probability = Annotated[float, Meta(ge=0, le=1)]
Echoes = Annotated[float, Meta(ge=0, le=800)]
Decibels = Annotated[float, Meta(ge=-200, le=200)]


class Scatterers(Section, frozen=True):
    """Masts, turbines or birds, spread evenly over a disc and up to `depth_m` above it."""

    count: Annotated[int, Meta(ge=1, le=300)]
    position_m: Position
    radius_m: NotNegative
    depth_m: NotNegative = 0.0
    speed_mps: NotNegative = 0.0
    rate_spread_mps: NotNegative = 0.0
    rcs_m2: Positive = 1.0


class Rain(Section, frozen=True):
    position_m: Position
    radius_m: Positive
    echoes: Echoes  # the mean number in each report that looks into it
    velocity_mps: Position = (0.0, 0.0, 0.0)
    turbulence_mps: NotNegative = 3.0


class Shadow(Section, frozen=True):
    """A sensor hears nothing between two azimuths, clockwise, and below an elevation."""

    from_deg: Number
    to_deg: Number
    below_deg: Number = 90.0


class Reflector(Section, frozen=True):
    offset_m: Position  # from its sensor
    probability: Probability


class Sky(Section, frozen=True):
    threshold_db: Decibels | None = None  # with none, all within the beam's half widths is heard
    snr_db: Decibels = 20.0  # of a square metre on the beam's axis, at the reference range
    reference_range_m: Positive = 60e3
    swerling: Literal[0, 1] = 0
    sidelobes_db: tuple[Decibels, Decibels] | None = None
    scatterers_in_sidelobes: bool = False  # or the targets alone
    split_probability: Probability = 0.0
    resolution: tuple[NotNegative, NotNegative] = (0.0, 0.0)  # in metres of path, and in rate
    scatterers: tuple[Scatterers, ...] = ()
    rain: tuple[Rain, ...] = ()
