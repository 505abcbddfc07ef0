"""What a row says beside a delay: angles, a name, a stated height, and its sensor's place."""

import math
import unicodedata
from collections.abc import Mapping
from typing import Any, NamedTuple

from msgspec.structs import asdict

from fusion_node.errors import InputError
from fusion_node.offline.tables.columns import ANGLES, HEADING_COLUMN
from fusion_node.offline.tables.sheet import Sheet
from fusion_node.offline.tables.source import Line
from fusion_node.solver.model.beam import MAX_LENGTH_M, Beam, Vector
from fusion_node.wire.messages import MAX_NAME, Arrivals, Report

_LIMITS_DEG = {"azimuth": (-180, 360), "elevation": (-90, 90), "heading": (-360, 360)}
_SIGMA_LIMITS_DEG = 1e-9, 90

# By the name of one of a report's lists: the item that one detection has in it.
Items = dict[str, Any]


class StrayAngleError(InputError):
    """An angle that its sensor neither measures nor points a beam by. The config is at fault."""


class _Measured(NamedTuple):
    """Where a table has one of a sensor's angles."""

    angle: str
    column: int
    sigma_column: int | None
    sigma_deg: float  # the config's


def _name(cell: str) -> str | None:
    if len(name := unicodedata.normalize("NFKC", cell).strip()) > MAX_NAME:
        raise ValueError(f"is longer than the limit of {MAX_NAME} characters for a name")
    return name or None


def append(report: Report, items: Mapping[str, Any]) -> None:
    """Add one detection to a report."""
    for name, item in items.items():
        if (own := getattr(report, name)) is None:
            setattr(report, name, [item])
        else:
            own.append(item)


class Details:
    """Its methods raise InputError, without the file's name, for a bad cell."""

    def __init__(self, sheet: Sheet) -> None:
        self._sheet, self._network, self._header = sheet, sheet.network, sheet.header
        self._measured = [self._measured_by(i) for i in range(len(self._network.ids))]
        self._heading = self._header.values.get(HEADING_COLUMN, (None,))[0]

    def _sigma_deg(self, sensor: int, angle: str) -> float | None:
        own = self._network.config.sensors[sensor]
        return own.azimuth_sigma_deg if angle == "azimuth" else own.elevation_sigma_deg

    def _measured_by(self, sensor: int) -> list[_Measured]:
        header, found = self._header, []
        for angle in ANGLES if self._network.has_angles else ():
            column = header.angles.get((sensor, angle))
            column = header.pointing.get(f"{angle}_deg") if header.is_long else column
            if column is not None and (sigma_deg := self._sigma_deg(sensor, angle)):
                sigma_column = header.values.get(f"{angle}_sigma_deg", (None,))[0]
                found.append(_Measured(angle, column, sigma_column, sigma_deg))
        return found

    def _degrees(self, line: Line, column: int, noun: str, low: float, high: float) -> float:
        value = self._sheet.read(line, column, self._sheet.number)
        if value < low or value > high:
            cell = self._sheet.at(line.number, column, line.cells[column])
            raise InputError(f"{cell} is no {noun}; give degrees from {low:g} to {high:g}")
        return value

    def heading_deg(self, line: Line) -> float:
        """NaN where the row has none."""
        if self._heading is None:
            return math.nan
        return self._degrees(line, self._heading, "heading", *_LIMITS_DEG["heading"])

    def _from_north(self, line: Line, azimuth_deg: float) -> float:
        heading_deg = self.heading_deg(line)
        return azimuth_deg if math.isnan(heading_deg) else (azimuth_deg + heading_deg) % 360

    def angles(self, line: Line, sensor: int) -> Items:
        """Those that a sensor has measured, with any sigmas."""
        items: Items = {}
        for angle, column, sigma_column, own_sigma in self._measured[sensor]:
            value = self._degrees(line, column, angle, *_LIMITS_DEG[angle])
            if angle == "azimuth":
                value = self._from_north(line, value)
            items[f"{angle}s_deg"] = None if math.isnan(value) else value
            if sigma_column is not None:
                sigma = self._degrees(line, sigma_column, "sigma", *_SIGMA_LIMITS_DEG)
                items[f"{angle}_sigma_deg"] = own_sigma if math.isnan(sigma) else sigma
        is_bearing = sensor in self._network.finders
        if is_bearing and items.get("azimuths_deg") is None is not items.get("elevations_deg"):
            raise InputError(
                f"line {line.number}: {self._network.ids[sensor]} is a direction finder, and its "
                "elevation needs an azimuth"
            )
        return items

    def beam(self, line: Line, sensor: int) -> Beam | None:
        """That of the sensor's transmitter, if the row points it."""
        sheet, network, stated = self._sheet, self._network, {}
        k = network.transmitter_of[sensor]
        beam = network.beams[k] if k >= 0 else None
        measured = [own.column for own in self._measured[sensor]]
        for name, column in self._header.pointing.items():
            if column in measured or math.isnan(value := sheet.read(line, column, sheet.number)):
                continue
            # Where no sensor measures angles, a transmitter with no beam has none to be misread.
            if beam is None and network.has_angles and self._header.is_long:
                raise StrayAngleError(self._stray(line, column, name, sensor))
            stated[name.removeprefix("beam_")] = value
        if not (stated and beam):
            return None
        if "azimuth_deg" in stated:
            stated["azimuth_deg"] = self._from_north(line, stated["azimuth_deg"])
        try:
            return Beam(**asdict(beam) | stated)  # type: ignore[arg-type]
        except ValueError as error:
            raise InputError(f"line {line.number}: {error}") from None

    def _stray(self, line: Line, column: int, name: str, sensor: int) -> str:
        cell, network = self._sheet.at(line.number, column, line.cells[column]), self._network
        if name.startswith("beam_"):
            return f"{cell} points a beam, but {network.ids[sensor]} has none in {network.path}"
        return (
            f"{cell} is an angle, but {network.ids[sensor]} has no {name.removesuffix('_deg')}"
            f"_sigma_deg in {network.path}, and no beam to point; add that key, or leave the cell empty"
        )

    def place_m(self, line: Line) -> Vector | None:
        """Of the row's sensor, if it moves."""
        sheet, columns = self._sheet, self._header.sensor_place
        if at := sheet.place(line, columns, self._header.sensor_place_is_geodetic, "sensor"):
            return at[0], at[1], at[2]
        empty = [k for k in columns if math.isnan(sheet.read(line, k, sheet.number))]
        if 0 < len(empty) < len(columns):
            raise InputError(
                f"line {line.number}, column {self._header.names[empty[0]]}: is empty, and a "
                "sensor's place needs all three of its cells"
            )
        return None

    def of_target(self, line: Line) -> Items:
        """Its name and its stated height, where the table has columns for them."""
        sheet, header = self._sheet, self._header
        items: Items = {}
        if "emitter" in header.texts:
            items["emitters"] = sheet.read(line, header.texts["emitter"], _name)
        if "height" in header.values:
            column, sign = header.values["height"]
            if abs(height_m := sign * sheet.read(line, column, sheet.number)) > MAX_LENGTH_M:
                raise InputError(f"line {line.number}: stated_height_m is out of all scale")
            items["stated_heights_m"] = None if math.isnan(height_m) else height_m
        return items

    def of_signal(self, report: Arrivals, line: Line) -> Items:
        """For an arrival that is to join this report: its signal's name, and its beacon's place."""
        sheet, texts = self._sheet, self._header.texts
        items: Items = {}
        signal = sheet.read(line, texts["signal"], _name) if "signal" in texts else None
        if report.delays_s and (signal is None) != (report.signals is None):
            raise InputError(
                f"line {line.number}: only some of this sensor's rows at this time have a signal"
            )
        if signal is not None:
            items["signals"] = signal
        if sheet.beacon_columns:
            at = sheet.place(line, sheet.beacon_columns, sheet.is_beacon_geodetic, "beacon")
            items["beacon_positions_m"] = (at[0], at[1], at[2]) if at else None
        return items
