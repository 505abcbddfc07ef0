"""What a blah2 radar says, and the same in the node's units, sign and time."""

import math
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta

from fusion_node.errors import printable
from fusion_node.solver.model.beam import SPEED_OF_LIGHT_MPS
from fusion_node.wire.messages import DECODE_ERRORS, MAX_DELAYS, VERSION, Report

Parsed = TypeVar("Parsed")
Value = Annotated[float, Meta(ge=-1e7, le=1e7)]
_DELAY_STEP_KM = 0.01


class RadarError(Exception):
    """Its text goes on from the radar's name."""


class Frame(msgspec.Struct):
    timestamp: Annotated[
        float, Meta(ge=0, le=1e15)
    ]  # Unix milliseconds, when it takes the data from its buffer
    delay: list[Value]  # kilometres beyond the direct path
    doppler: list[Value]  # hertz, positive as the path shortens
    snr: list[float | None] = []

    def __post_init__(self) -> None:
        if len(self.delay) != len(self.doppler):
            raise ValueError(f"{len(self.delay)} delays have {len(self.doppler)} Dopplers")

    def as_report(self, sensor: str, frequency_hz: float, age_s: float) -> Report:
        """`age_s` is that of its data's middle. Of more echoes than a report holds, the strongest stay."""
        kept, snr = list(range(len(self.delay))), dict(enumerate(self.snr))
        if len(kept) > MAX_DELAYS:
            kept = sorted(kept, key=lambda k: snr.get(k) or 0.0)[-MAX_DELAYS:]
        # blah2 cuts each delay down to a step, so the middle of that step is the best guess.
        is_cut = all(abs(math.remainder(delay, _DELAY_STEP_KM)) < 1e-7 for delay in self.delay)
        delays_km = [
            delay + is_cut * math.copysign(_DELAY_STEP_KM / 2, delay) for delay in self.delay
        ]
        return Report(
            VERSION,
            sensor,
            round(1e3 * self.timestamp - 1e6 * age_s),
            [1e3 * delays_km[k] / SPEED_OF_LIGHT_MPS for k in kept],
            rates_mps=[-self.doppler[k] * SPEED_OF_LIGHT_MPS / frequency_hz for k in kept],
        )


class Place(msgspec.Struct):
    latitude: Annotated[float, Meta(ge=-90, le=90)]
    longitude: Annotated[float, Meta(ge=-180, le=180)]
    altitude: Value
    name: object = ""


class _Location(msgspec.Struct):
    rx: Place
    tx: Place


class _Capture(msgspec.Struct):
    fc: Annotated[float, Meta(ge=1e5, le=1e12)]
    fs: Annotated[float, Meta(gt=0, le=1e12)] | None = None


class _Data(msgspec.Struct):
    cpi: Annotated[float, Meta(gt=0, le=60)]
    buffer: Annotated[float, Meta(ge=0, le=1000)] = 2.0  # in integration times


class _Ambiguity(msgspec.Struct, rename="camel"):
    delay_max: Value | None = None  # in samples
    doppler_min: Value | None = None
    doppler_max: Value | None = None


class _Detection(msgspec.Struct, rename="camel"):
    min_doppler: Value = 0.0


class _Process(msgspec.Struct):
    data: _Data
    ambiguity: _Ambiguity = msgspec.field(default_factory=_Ambiguity)
    detection: _Detection = msgspec.field(default_factory=_Detection)


class RadarConfig(msgspec.Struct):
    location: _Location
    capture: _Capture
    process: _Process

    def windows(self) -> dict[str, float]:
        """What it can hear, as a receiver's keys. Of unequal limits on the Doppler, the wider counts."""
        searched, wavelength_m = self.process.ambiguity, SPEED_OF_LIGHT_MPS / self.capture.fc
        keys = {
            "excess_path_max_m": (searched.delay_max or 0)
            * SPEED_OF_LIGHT_MPS
            / (self.capture.fs or math.inf),
            "rate_notch_mps": self.process.detection.min_doppler * wavelength_m,
            "rate_max_mps": max(searched.doppler_max or 0, -(searched.doppler_min or 0))
            * wavelength_m,
        }
        return {key: round(value, 2) for key, value in keys.items() if value >= 0.01}


def parsed(body: bytes, kind: type[Parsed]) -> Parsed:
    """Keys that are not known are passed over. A number may come as text, as YAML leaves some."""
    try:
        return msgspec.json.decode(body, type=kind, strict=False)
    except DECODE_ERRORS as error:
        noun = "frame" if kind is Frame else "config"
        raise RadarError(f"sends something that is no {noun}: {printable(str(error))}") from None


def frame_in(body: bytes) -> Frame | None:
    """The body is empty before the first frame, which has a word in front of it."""
    body = body.strip().removeprefix(b"undefined")
    return parsed(body, Frame) if body else None
