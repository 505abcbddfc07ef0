"""Messages that a node must refuse, each with the reason under which it is counted."""

from math import inf, nan

import msgpack

TOPIC = b"delay/rx1/"
GOOD = {"v": 1, "sensor": "rx1", "time_us": 7, "delays_s": [1e-4]}
_BEAM = {"azimuth_deg": 0, "elevation_deg": 0, "half_azimuth_deg": 7, "half_elevation_deg": 5}


def _changed(reason, **change):
    return reason, TOPIC, msgpack.packb(GOOD | change)


BAD_MESSAGES = [
    ("malformed", TOPIC, b""),
    ("malformed", TOPIC, msgpack.packb(GOOD)[:-3]),
    ("malformed", TOPIC, msgpack.packb(GOOD) + b"more"),
    ("malformed", TOPIC, b"\x81\xa1x" + b"\x91" * 100_000 + b"\x00"),
    ("malformed", TOPIC, msgpack.packb(GOOD).replace(b"rx1", b"\xff\xfe1")),
    ("invalid", TOPIC, msgpack.packb([1, "rx1"])),
    ("invalid", TOPIC, msgpack.packb({"v": 1, "sensor": "rx1"})),
    ("wrong_topic", b"delay/rx2/", msgpack.packb(GOOD)),
    ("wrong_topic", b"\xff\x1b[2J", msgpack.packb(GOOD)),
    _changed("too_large", padding=bytes(300_000)),
    _changed("bad_version", v=2),
    _changed("unknown_sensor", sensor="rx9\n\x1b[31m"),
    _changed("too_many_delays", delays_s=[1e-4] * 1025),
    _changed("not_finite", delays_s=[1e-4, nan]),
    _changed("not_finite", delays_s=[-inf]),
    _changed("implausible_delay", delays_s=[130.0]),
    _changed("sigma_mismatch", sigma_s=[1e-7, 1e-7]),
    _changed("invalid", sigma_s=[0.0]),
    _changed("invalid", sigma_s=[nan]),
    _changed("invalid", time_us=1.5),
    _changed("invalid", time_us=2**64 - 1),
    _changed("invalid", delays_s="1e-4"),
    _changed("invalid", position_m=[0, 0]),
    _changed("invalid", position_m=[0, 0, inf]),
    _changed("invalid", beam=_BEAM | {"half_azimuth_deg": 90}),
    _changed("invalid", beam=_BEAM | {"azimuth_deg": nan}),
]
