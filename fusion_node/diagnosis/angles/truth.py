"""Judge a table's angles by the places that it states for their targets."""

import random
from collections.abc import Iterator, Mapping

from fusion_node.config.network import Network
from fusion_node.diagnosis.angles.conventions import Tally, trial, wrong_convention
from fusion_node.diagnosis.angles.places import channels_of, exact_place, paired_gate, stated_angle
from fusion_node.diagnosis.problems import Problem
from fusion_node.wire.messages import Report

_SAMPLED = 64  # of each sensor's detections


class AnglesAgainstTruth:
    def __init__(self, network: Network) -> None:
        self._network, self._channels = network, channels_of(network)
        self._random = random.Random(0)
        self._samples: dict[int, list[tuple[Report, int, list[float]]]] = {
            channel.sensor: [] for channel in self._channels
        }
        self._counts = dict.fromkeys(self._samples, 0)

    def note(
        self, reports: Mapping[int, Report], truths_m: Mapping[tuple[int, int], list[float]]
    ) -> None:
        """Reservoir sampling gives each detection of a table the same chance."""
        for (i, index), truth_m in truths_m.items():
            if (sample := self._samples.get(i)) is None:
                continue
            self._counts[i] += 1
            if len(sample) < _SAMPLED:
                sample.append((reports[i], index, truth_m))
            elif (k := self._random.randrange(self._counts[i])) < _SAMPLED:
                sample[k] = reports[i], index, truth_m

    def problems(self) -> Iterator[Problem]:
        for channel in self._channels:
            tally = Tally(channel)
            for report, index, truth_m in self._samples[channel.sensor]:
                if (stated := stated_angle(report, index, channel.angle)) is not None:
                    gate = paired_gate(self._network, channel, report, exact_place(truth_m))
                    tally.add(0.0, trial(channel, stated, gate))
            if verdict := tally.verdict():
                name = self._network.ids[channel.sensor]
                yield wrong_convention(name, channel.angle, verdict.convention, "the table's truth")
