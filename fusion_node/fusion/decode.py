"""Bytes to a checked report, or the reason why they are none."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Annotated, Any, Literal, NamedTuple, cast

import msgspec
from msgspec import Meta

from fusion_node.config.network import Network
from fusion_node.errors import printable
from fusion_node.wire.messages import (
    DECODE_ERRORS,
    MAX_DELAYS,
    MAX_MESSAGE_BYTES,
    UNEQUAL,
    VERSION,
    Report,
    topic,
)


class Refusal(NamedTuple):
    reason: str
    detail: str
    sensor: str | None = None  # as the message gives it, so not always a known id


class _Version(msgspec.Struct):
    v: int


def strict_decoders(network: Network) -> list[Callable[[bytes], Report]]:
    """For each sensor, one that checks, as it goes, all that a type can say of its reports."""

    @cache
    def decoder(report: type[Report], longest_s: float) -> Callable[[bytes], Report]:
        delay = Annotated[float, Meta(ge=-longest_s, le=longest_s)]
        delays = Annotated[list[delay], Meta(max_length=MAX_DELAYS)]
        fields: list[Any] = [
            ("v", Annotated[int, Meta(ge=VERSION, le=VERSION)]),
            ("sensor", Literal[tuple(network.ids)]),  # which spares each report a string of its own
            ("delays_s", delays, []) if network.finders else ("delays_s", delays),
        ]
        checked = msgspec.defstruct("Report", fields, bases=(report,), gc=False)
        return msgspec.msgpack.Decoder(cast(type[Report], checked)).decode

    sensors = range(len(network.ids))
    return [decoder(network.report_type(i), network.longest_delay_s(i)) for i in sensors]


@cache
def _with_delays_optional(report: type[Report]) -> type[Report]:
    fields = [("delays_s", list[float], list[float]())]
    return cast(type[Report], msgspec.defstruct("Report", fields, bases=(report,), gc=False))


def fault_of_details(network: Network, sensor: int, report: Report) -> tuple[str, str] | None:
    """The reason to refuse what a report has beside its delays, and the cause in words."""
    if unequal := report.unequal_lists():
        return "length_mismatch", unequal
    for key, values, measures in (
        ("azimuth", report.azimuths_deg, network.azimuths),
        ("elevation", report.elevations_deg, network.elevations),
    ):
        if values and not measures[sensor] and values.count(None) < len(values):
            return (
                "invalid",
                f"{report.sensor} sends {key}s_deg, and has no {key}_sigma_deg in the config",
            )
    if sensor not in network.finders:
        if report.count > len(report.delays_s):
            return "length_mismatch", f"{report.count} azimuths_deg {UNEQUAL} 0 delays"
    elif report.delays_s or report.rates_mps:
        return "invalid", f"{report.sensor} is a direction finder, and has no delays_s or rates_mps"
    elif None in (report.azimuths_deg or ()):
        return "invalid", "a direction finder's azimuths_deg cannot be nil"
    elif report.count > MAX_DELAYS:
        return "too_many_delays", f"{report.count} azimuths_deg; the limit is {MAX_DELAYS}"
    return None


def diagnose(network: Network, frames: Sequence[bytes]) -> Refusal:
    """Say why a message was not taken. Only bad messages pay for this."""
    if len(frames) != 2:
        return Refusal("bad_frames", "it is not two frames, a topic and a payload")
    first_frame, payload = frames
    named = first_frame[:80].decode("utf-8", "replace").removeprefix("delay/").removesuffix("/")
    sender = named if named in network.ids else None
    if len(payload) > MAX_MESSAGE_BYTES:
        return Refusal(
            "too_large", f"{len(payload)} bytes; the limit is {MAX_MESSAGE_BYTES}", sender
        )
    try:
        if (version := msgspec.msgpack.decode(payload, type=_Version).v) != VERSION:
            return Refusal("bad_version", f"v is {version}, not {VERSION}", sender)
        kind = network.report_type(network.ids.index(sender) if sender else 0)
        kind = _with_delays_optional(kind) if network.finders else kind
        report = msgspec.msgpack.decode(payload, type=kind)
    except msgspec.ValidationError as error:
        reason = "length_mismatch" if UNEQUAL in str(error) else "invalid"
        return Refusal(reason, printable(str(error)), sender)
    except DECODE_ERRORS as error:
        return Refusal("malformed", printable(str(error)), sender)
    return Refusal(*_fault_of(network, first_frame, report), report.sensor)


def _fault_of(network: Network, first_frame: bytes, report: Report) -> tuple[str, str]:
    delays = report.delays_s
    if report.sensor not in network.ids:
        return "unknown_sensor", printable(report.sensor, 64)
    if first_frame != (expected := topic("delay", report.sensor)):
        return "wrong_topic", f"the topic is {first_frame[:80]!r}, not {expected!r}"
    if len(delays) > MAX_DELAYS:
        return "too_many_delays", f"{len(delays)} delays; the limit is {MAX_DELAYS}"
    if not all(map(math.isfinite, delays)):
        return "not_finite", "a delay is NaN or infinite"
    longest = max(delays, key=abs, default=0.0)
    if abs(longest) > network.longest_delay_s(network.ids.index(report.sensor)):
        return "implausible_delay", f"a delay of {longest:.6g} s"
    if report.sigma_s is not None and len(report.sigma_s) != len(delays):
        return "sigma_mismatch", f"{len(report.sigma_s)} sigmas for {len(delays)} delays"
    if fault := fault_of_details(network, network.ids.index(report.sensor), report):
        return fault
    return "invalid", "a key is given twice, once with a bad value"
