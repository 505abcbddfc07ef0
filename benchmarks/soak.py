"""A million dwells through a live node with tracks: a beam that never repeats, lost reports, bad messages."""

import random

import msgspec
from msgspec.structs import replace

from benchmarks.rig import Rig
from benchmarks.timing import report
from fusion_node.config.network import load_network

_DWELLS, _BURST = 1_000_000, 200


def _spoil(payloads: list[bytes], number: int, rng: random.Random) -> list[bytes]:
    """Lose or damage the last receiver's report in one dwell of twenty."""
    if rng.random() > 0.05:
        return payloads
    stranger = {"v": 1, "sensor": f"stranger{number}", "time_us": number, "delays_s": []}
    wild = stranger | {"sensor": "rx4", "time_us": rng.getrandbits(62)}
    bad = rng.choice(
        [None, rng.randbytes(40), payloads[-1][:-3], *map(msgspec.msgpack.encode, (stranger, wild))]
    )
    return payloads[:-1] + ([bad] if bad else [])


def run() -> None:
    rng, received, halfway_mb = random.Random(0), 0, 0.0
    with Rig(config=load_network().config) as rig:
        for number in range(1, _DWELLS + 1):
            reports = rig.next_dwell()
            reports[0].beam = replace(reports[0].beam, azimuth_deg=90 - 1e-7 * number)
            rig.send(_spoil(rig.encode(reports), number, rng))
            # Stay just far enough ahead for the dwells that wait for their timeout.
            while number - received > 4 * _BURST and rig.estimates.poll(500):
                rig.receive()
                received += 1
            if number % 100_000 == 0:
                print(f"{number:>9,} dwells: {rig.resident_mb():.1f} MB", flush=True)
            if number == _DWELLS // 2:
                halfway_mb = rig.resident_mb()
        counters = rig.status()["counters"]
        print({name: count for name, count in counters.items() if count})
        report("growth over the second half, MB", rig.resident_mb() - halfway_mb, high=5)
