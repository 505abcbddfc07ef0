"""Each thing that can be wrong, with its likely mend."""

from typing import NamedTuple

# Every code, with its mend. The metrics take their labels from here.
MENDS = {
    "no_reports": "Start the sensors, and check that they connect to input.bind with the right keys.",
    "no_transmitter": "Check the transmitter's process, its link and its id.",
    "silent_sensor": "Check its process and its link. A radar that does not turn must report empty dwells.",
    "intermittent": "Check the link and the power, and whether the sender keeps restarting.",
    "absurd_values": "Mend the sender, or its units; a report may leave that key out.",
    "unknown_sensor": "Add it to the config, or correct the id that it sends.",
    "time_mismatch": "Send the dwell's transmit time from every sensor, or set input.time_tolerance_us.",
    "wrong_clock": "Set the clock right at the sensor: check its time source, leap seconds and time zone.",
    "unsynchronised": "Give it a beacon that other receivers hear too, and check its site.",
    "wrapping_counter": "Set the receiver's counter_period_s to its ticks over their rate, exactly.",
    "lying_beacon": "Check the beacon's stated place. The node does without it meanwhile.",
    "late_reports": "Raise input.join_timeout_s, or shorten the sensor's own delay.",
    "wrong_unit": "Send delays_s in seconds, and check the sensor's delay_reference.",
    "two_senders": "Give each sender its own id, and stop any second copy.",
    "repeated_dwells": "Give each dwell its own time_us; pause for input.replay_pause_s before a replay.",
    "flooding": "Check its clock, and how often it reports.",
    "lost_reports": "Check the link, and whether the sender's queue overflows.",
    "bias": "Check its cable, clock and surveyed position; fusion-node calibrate fits the offset.",
    "shared_offset": "Check the delay of the tags, or of any shared part; fusion-node calibrate fits it.",
    "propagation_speed": "Set node.propagation_speed_mps; for sound it follows the temperature.",
    "wind": "Set node.wind_mps, if the wind or the current is steady.",
    "survey": "Survey the sites again, or fit them with fusion-node calibrate --positions.",
    "noisy_sensor": "Check its front end and its clock, or raise its sigma_s; fusion-node calibrate fits it.",
    "deaf_sensor": "Check its antenna, cable, tuning and threshold, and that it looks where the others do.",
    "beam_pointing": "Check the antenna's north and tilt against the azimuth and elevation that it states.",
    "angle_convention": "Convert its angles to degrees, with azimuths clockwise from north.",
    "scan_period": "Correct scan_period_s, or remove it if the plots of a scan share one time.",
    "soft_beam": 'Set pattern = "gaussian" in the beam, with its 3 dB half widths.',
    "still_tracks": "Set targets.speed_min_mps above the speed of masts, turbines, birds and rain.",
    "folded_rates": "Set rate_ambiguity_mps for each sensor whose rates fold.",
    "rate_sign": "Send how fast each path lengthens, which is minus the Doppler times the wavelength.",
    "rate_scale": "Send the whole path and its whole rate, in metres and m/s: a range is half of a path.",
    "zero_delays": "Send an empty delays_s for a miss.",
    "height_sign": "Send heights, negative below the surface. In a table, name the column stated_depth_m.",
    "no_height": "Make targets.height_min_m and height_max_m equal, state heights, or add a receiver.",
    "coarse_times": "Log the times with all their digits; a spreadsheet saves only those that it shows.",
    "sites_in_degrees": "Replace each position_m by site = { latitude_deg, longitude_deg, height_m }.",
    "swapped_sensors": "Exchange their places in the config, or their cables.",
    "wrong_limits": "Widen [targets]. With sites, its heights are above the ellipsoid, not above the ground.",
    "below_horizon": "Check the sites and heights. Ground waves and sky waves need another model than this.",
    "too_few_receivers": "Bring more receivers back, or lower solver.min_receivers.",
    "no_support": "Check the beam's pointing, the sensors' positions, offsets and sigma_s.",
    "fewer_results": "See what has changed at the sensors: their places, clocks, offsets, sigmas or rates.",
    "bad_reports": "Make the sender follow docs/messages.md.",
    "overload": "Lower the dwell rate, or give the node a faster or idler processor.",
    "too_costly": "Raise the sensors' detection thresholds, so that they report fewer echoes.",
    "too_many_tracks": "Raise tracking.max_tracks, or the sensors' detection thresholds.",
    "shared_name": "Give each emitter its own name. Until then each has a track of its own.",
    "refused_clients": "Add its public key to security.sensor_keys or security.subscriber_keys.",
    "state_not_loaded": "Delete the file that was set aside, once you have seen why.",
    "unclean_stop": "See the last run's log, and the system's, for a crash, a kill or a failed write.",
    "state_not_saved": "Free some space or mend the folder; the node keeps trying.",
    "config_refused": "Mend the file and send SIGHUP again. The old config is in force.",
    "restart_needed": "Restart the node for these keys; all others are in force.",
    "recording_stopped": "Free some space or mend the folder, then restart the node.",
    "history_not_written": (
        "Free some space, lower history.keep_days, or mend the folder; the node keeps trying."
    ),
    "history_damaged": "Check the disk, and then delete that file; the rest of the history is kept.",
}
# Those that calibration raises.
CALIBRATED = "bias", "shared_offset", "propagation_speed", "wind", "survey"


class Problem(NamedTuple):
    code: str
    message: str
    sensor: str | None = None

    def as_map(self) -> dict[str, str | None]:
        return {**self._asdict(), "mend": MENDS[self.code]}
