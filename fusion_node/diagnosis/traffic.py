"""What the recent traffic says is wrong."""

import statistics
from collections.abc import Iterator, Sequence

from fusion_node.config.network import Network
from fusion_node.diagnosis.absurd_values import AbsurdValues
from fusion_node.diagnosis.activity import Activity
from fusion_node.diagnosis.arrivals import arrival_problems
from fusion_node.diagnosis.faults import limits_reached
from fusion_node.diagnosis.problems import Problem
from fusion_node.diagnosis.reach import reach_of_delays_m
from fusion_node.diagnosis.time_jumps import TimeJumps
from fusion_node.diagnosis.wrong_clocks import WrongClocks, wrong_clock
from fusion_node.fusion.counters import REASONS
from fusion_node.fusion.intake import Intake
from fusion_node.fusion.sensors import SensorLog

_EXPLAINED = ("unknown_sensor", "implausible_delay", "duplicate", "late", "over_quota", "overload")
_WRONG_UNIT_RATIO = 100.0
_MOST_SILENT = 10
_REPEAT = (
    "repeat times already solved: a clock has stepped back, a replay began too soon, or two "
    "senders share each id."
)


class Diagnosis:
    def __init__(self, network: Network, intake: Intake, activity: Activity) -> None:
        self._network, self._intake, self._activity = network, intake, activity
        # A link reports either arrivals, whose zero is unknown, or the delays of echoes.
        self._arrival_sensors = [s for s in intake.sensors if network.shares_offset[s.index]]
        self._echo_sensors = [s for s in intake.sensors if not network.shares_offset[s.index]]
        self._reach_m = reach_of_delays_m(network)
        self._odd_units: dict[str, Problem] = {}
        self._jumps = TimeJumps(network)
        self._values = AbsurdValues(network)
        self._wrong_clocks = WrongClocks(network, intake.sensors)

    def problems(self, last_message_at: float) -> list[Problem]:
        activity = self._activity
        if activity.traffic.is_silent:
            quiet_s = activity.now - max(last_message_at, activity.started_at)
            found = [Problem("no_reports", f"No reports have arrived for {quiet_s:.0f} s.")]
        else:
            found = [*self._of_silence(), *self._of_delays(), *self._of_senders()]
            named = {problem.sensor for problem in found if problem.sensor}
            jumps = self._jumps.problems(self._reporting(1), activity.now)
            found += (problem for problem in jumps if problem.sensor not in named)
            found += *self._values.problems(self._reporting(1)), *self._of_solving()
        return [*found, *self._of_comings_and_goings(), *self._of_refusals(), *self._of_load()]

    def _of_delays(self) -> Iterator[Problem]:
        """What is wrong with their times and units, which depends on how they are joined."""
        yield from (found := list(self._of_arrivals()))
        named = {problem.sensor for problem in found}
        yield from (
            p for p in self._wrong_clocks.problems(self._activity.now) if p.sensor not in named
        )
        for radar in self._network.radars:
            yield from self._of_dwell_times(radar.sensors)
        yield from self._of_frame_times()
        yield from self._of_units()

    def _of_frame_times(self) -> Iterator[Problem]:
        for i in self._network.loose:
            recent, sensor = self._activity.sensors[i], self._intake.sensors[i]
            if recent["reports"] >= 3 and recent["unmatched"] >= max(3, recent["joined"]):
                yield wrong_clock(sensor.id, sensor.clock_gap_s)

    def _reporting(self, fewest: int = 3) -> list[SensorLog]:
        return [
            s for s in self._intake.sensors if self._activity.sensors[s.index]["reports"] >= fewest
        ]

    def _of_silence(self) -> Iterator[Problem]:
        silent = [s for s in self._intake.sensors if self._activity.is_silent(s)]
        for sensor in silent[:_MOST_SILENT]:
            state = "has sent no valid report"
            if sensor.reports:
                state = f"has been silent for {self._activity.now - sensor.last_heard:.0f} s"
            if any(sensor.index == radar.sensors[0] for radar in self._network.radars):
                is_needed = self._network.config.solver.require_transmitter
                state += ", so no dwell can be solved" if is_needed else ""
                yield Problem("no_transmitter", f"The transmitter {sensor.id} {state}.", sensor.id)
            else:
                is_own = self._network.transmitter_of[sensor.index] == sensor.index
                role = "Transmitter" if is_own else "Receiver"
                role = "Direction finder" if sensor.index in self._network.finders else role
                role = "Radar" if sensor.index in self._network.plot_radars else role
                yield Problem("silent_sensor", f"{role} {sensor.id} {state}.", sensor.id)
        if len(silent) > _MOST_SILENT:
            yield Problem("silent_sensor", f"{len(silent) - _MOST_SILENT} more sensors are silent.")

    def _of_comings_and_goings(self) -> Iterator[Problem]:
        activity = self._activity
        if activity.traffic.comes_and_goes(activity.now, activity.period_s):
            yield Problem("intermittent", "All reports keep stopping and starting again.")
            return
        unsteady = [
            sensor
            for sensor, silences in zip(self._intake.sensors, activity.silences, strict=True)
            if silences.comes_and_goes(activity.now, activity.period_of(sensor))
        ]
        for sensor in unsteady[:_MOST_SILENT]:
            message = f"The reports of {sensor.id} keep stopping and starting again."
            yield Problem("intermittent", message, sensor.id)

    def _is_repeating(self, sensor: SensorLog) -> bool:
        recent = self._activity.sensors[sensor.index]
        return recent["duplicate"] >= max(3, 0.2 * recent["reports"])

    def _of_senders(self) -> Iterator[Problem]:
        reporting, recent = self._reporting(), self._activity.sensors
        repeats = list(filter(self._is_repeating, reporting))
        if len(repeats) == len(reporting) > 1:
            yield Problem("repeated_dwells", f"All sensors {_REPEAT}")
            repeats = []
        for radar in self._network.radars if repeats else ():
            own = [sensor for sensor in reporting if sensor.index in radar.sensors]
            if len(own) > 1 and all(map(self._is_repeating, own)):
                name = self._network.ids[radar.sensors[0]]
                yield Problem("repeated_dwells", f"{name} and its receivers {_REPEAT}", name)
                repeats = [sensor for sensor in repeats if sensor.index not in radar.sensors]
        for sensor in self._reporting(1):
            counts, name = recent[sensor.index], sensor.id
            if sensor in repeats or counts["restarts"] >= 3:
                message = (
                    f"Two senders seem to share the id {name}: its reports or their seq repeat."
                )
                yield Problem("two_senders", message, name)
            elif counts["lost"] >= max(3, 0.05 * counts["reports"]):
                message = f"{counts['lost']} reports of {name} were lost on the way, going by seq."
                yield Problem("lost_reports", message, name)
            if counts["over_quota"]:
                message = (
                    f"{name} opens more dwells than may wait; {counts['over_quota']} were refused."
                )
                yield Problem("flooding", message, name)

    def _of_solving(self) -> Iterator[Problem]:
        network = self._network
        if len(network.groups) + len(network.plot_radars) > 1:
            yield from self._of_solving_by_group()
        if any(network.azimuths):
            yield from self._of_solving_with_azimuths()
            return
        needed, receivers = network.config.solver.min_receivers, self._intake.sensors
        if network.radars:
            receivers = [s for s in receivers if network.transmitter_of[s.index] != s.index]
        else:  # A beam is a coarse angle, with which one radar is enough for a track.
            needed = 1 if any(network.beams) else max(needed, min(3, len(receivers)))
        live = sum(not self._activity.is_silent(sensor) for sensor in receivers)
        if live < needed:
            message = (
                f"Too few receivers: a detection needs echoes at {needed}, "
                f"and {live} of {len(receivers)} receivers report."
            )
            yield Problem("too_few_receivers", message)

    def _of_solving_by_group(self) -> Iterator[Problem]:
        """The other sensors may keep the tracks going, and must not hide that a group gives no fixes."""
        network, sensors = self._network, self._intake.sensors
        groups = [
            (f"the receivers of {network.ids[own[0]]}", own[0], own[1:])
            for own, _ in network.radars
        ]
        if listeners := tuple(network.listeners):
            groups.append(("the receivers of emissions", listeners[0], listeners))
        for name, first, members in groups:
            live = sum(not self._activity.is_silent(sensors[i]) for i in members)
            needed = min(
                max(network.config.solver.min_receivers, 3 * network.shares_offset[first]),
                len(members),
            )
            if live < needed:
                message = f"Of {name}, {live} of {len(members)} report, and a fix needs {needed}."
                yield Problem("too_few_receivers", message, network.ids[first])

    def _of_solving_with_azimuths(self) -> Iterator[Problem]:
        """Two quantities may give a place. A sensor that is alone by design has nothing to lose."""
        network, sensors = self._network, self._intake.sensors
        live = [sensor.index for sensor in sensors if not self._activity.is_silent(sensor)]
        azimuths = sum(network.azimuths[i] is not None for i in live)
        delays = sum(i not in network.finders for i in live)
        delays -= any(network.shares_offset[i] for i in live)
        needed = 2 if azimuths or network.world.is_level else 3
        if len(live) < len(sensors) and azimuths + delays < needed and not any(network.beams):
            message = (
                f"Too few sensors: {len(live)} of {len(sensors)} report, and what they measure "
                "gives no position."
            )
            yield Problem("too_few_receivers", message)

    def _of_refusals(self) -> Iterator[Problem]:
        recent, examples = self._activity.node, self._intake.last_refusals
        if count := recent["reports_rejected_unknown_sensor"]:
            name = examples["unknown_sensor"].detail
            yield Problem(
                "unknown_sensor", f"{count} reports came from an unknown sensor, last {name!r}."
            )
        for reason in REASONS["reports_rejected"]:
            if reason not in _EXPLAINED and (count := recent[f"reports_rejected_{reason}"]):
                message = f"{count} reports were refused as {reason}: {examples[reason].detail}"
                yield Problem("bad_reports", message, examples[reason].sensor)
        if count := recent["connections_refused"]:
            yield Problem(
                "refused_clients", f"{count} connections came with a key that is not listed."
            )

    def _of_load(self) -> Iterator[Problem]:
        recent = self._activity.node
        if count := recent["dwells_dropped_overload"]:
            yield Problem("overload", f"Overload: {count} dwells were shed to stay current.")
        elif count := recent["reports_rejected_overload"]:
            yield Problem("overload", f"Overload: {count} reports were shed to stay current.")
        if count := recent["arrivals_dropped_too_costly"]:
            yield Problem("too_costly", f"{count} arrivals with no name were too many to search.")
        yield from limits_reached(recent)

    def _of_dwell_times(self, sensors: Sequence[int]) -> Iterator[Problem]:
        activity, transmitter = self._activity, self._intake.sensors[sensors[0]]
        if activity.is_silent(transmitter) or activity.sensors[sensors[0]]["joined"] < 3:
            return
        if activity.node["reports_rejected_overload"]:  # the node itself has broken dwells up
            return
        receivers = [sensor for sensor in self._reporting() if sensor.index in sensors[1:]]
        if all(map(self._is_repeating, [transmitter, *receivers])):  # Repeats join no dwell.
            return
        unmatched = []
        for sensor in receivers:
            recent = activity.sensors[sensor.index]
            if recent["late"] >= max(3, 0.25 * recent["reports"]):
                message = (
                    f"{recent['late']} reports of {sensor.id} came after their dwell had closed."
                )
                yield Problem("late_reports", message, sensor.id)
            elif (
                activity.is_long_ago(sensor.joined_at) and sensor.last_heard > sensor.joined_at + 1
            ) or min(recent["unmatched"], recent["missed"]) >= max(5, 0.2 * recent["reports"]):
                unmatched.append(sensor)
        if len(unmatched) == len(receivers) > 1:
            yield self._mismatch(transmitter, receivers[0], "the receivers'")
        else:
            yield from (
                self._mismatch(sensor, transmitter, "the transmitter's") for sensor in unmatched
            )

    def _of_units(self) -> Iterator[Problem]:
        """A sensor whose paths are out of all proportion is named once two checks agree."""
        earlier, self._odd_units = self._odd_units, {p.sensor or "": p for p in self._odd_paths()}
        for sensor in self._echo_sensors:
            if count := self._activity.sensors[sensor.index]["implausible_delay"]:
                message = (
                    f"{count} reports of {sensor.id} have delays above "
                    f"{self._network.max_delay_s:.2g} s, so in the wrong unit."
                )
                yield Problem("wrong_unit", message, sensor.id)
            elif sensor.id in earlier and sensor.id in self._odd_units:
                yield self._odd_units[sensor.id]

    def _odd_paths(self) -> Iterator[Problem]:
        network, paths = self._network, {}
        for sensor in self._echo_sensors:
            # A plot radar may watch a place of its own, and one plot may be at any range.
            if (
                self._activity.sensors[sensor.index]["reports"] < 3
                or sensor.index in network.plot_radars
            ):
                continue
            # A delay of 0 is the same in every unit.
            if sensor.last_report and any(delays := sensor.last_report.delays_s):
                paths[sensor.id] = abs(
                    statistics.median(delays) * network.speed_mps
                    + network.path_offset_m(sensor.index, network.positions_m)
                )
        typical_m = statistics.median_high(paths.values()) if paths else 0.0
        too_short = typical_m < self._reach_m / 10  # no echo beats the direct signal
        for name, path_m in paths.items():
            if (
                too_short
                or not typical_m / _WRONG_UNIT_RATIO <= path_m <= typical_m * _WRONG_UNIT_RATIO
            ):
                other = "sensors are {:.3g} m apart" if too_short else "others' are near {:.3g} m"
                message = (
                    f"The delays of {name} seem to be in the wrong unit: its paths are near {path_m:.3g} m, "
                    f"and the {other.format(self._reach_m if too_short else typical_m)}."
                )
                yield Problem("wrong_unit", message, name)

    def _mismatch(self, sensor: SensorLog, other: SensorLog, whose: str) -> Problem:
        assert sensor.last_report and other.last_report
        message = f"The time_us of {sensor.id} jitters: it often misses {whose}, and is then lost."
        if self._activity.is_long_ago((other if sensor.index < other.index else sensor).joined_at):
            gap_s = (sensor.last_report.time_us - other.last_report.time_us) / 1e6
            message = f"The time_us of {sensor.id} never matches {whose}; it last differed by {gap_s:+.6f} s."
        return Problem("time_mismatch", message, sensor.id)

    def _of_arrivals(self) -> Iterator[Problem]:
        yield from arrival_problems(self._network, self._intake.sensors)
        for sensor in self._arrival_sensors:
            recent, name = self._activity.sensors[sensor.index], sensor.id
            if not recent:
                continue
            if recent["implausible_delay"]:
                yield Problem(
                    "wrong_unit", f"{name} sends arrivals over a day from its time_us.", name
                )
            elif recent["unmatched"] >= max(3, 2 * recent["joined"]):
                yield wrong_clock(sensor.id, sensor.clock_gap_s)
            elif recent["late"] >= max(3, 0.25 * recent["joined"]):
                message = (
                    f"{recent['late']} arrivals of {name} came after their emission had closed."
                )
                yield Problem("late_reports", message, name)
