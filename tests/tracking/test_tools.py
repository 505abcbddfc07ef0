"""Tracks through the real node, its clients and its commands."""

import asyncio
import csv
import json

import msgspec
import numpy as np

from fusion_node.client import AsyncTrackSubscriber, TrackSubscriber
from fusion_node.config.schema import Recording
from sim.scenario import load_scenario
from tests.support.commands import PATIENCE_S, refusal, run, started


def test_a_table_gives_the_same_tracks_live_replayed_and_offline(start_node, tmp_path):
    network, table = load_scenario("traffic")[1], tmp_path / "traffic.csv"
    run(
        "radar-sim",
        "--scenario",
        "traffic",
        "--snr",
        20,
        "--doppler",
        "--dwells",
        200,
        "--table",
        table,
    )
    node = start_node(
        config=network.config, timeout_s=30, recording=Recording(str(tmp_path / "recorded"))
    )
    with TrackSubscriber(node.output, timeout_s=PATIENCE_S) as client:
        client.receive_status()
        run(
            "radar-sim",
            "play",
            table,
            "--config",
            network.path,
            "--connect",
            node.input,
            "--speed",
            0,
        )
        node.settle(200 * len(network.ids))
        assert node.status["tracks"] == 4
        assert "fusion_node_tracks 4" in node.get("/metrics")[1]
        node.stop()
        assert [msgspec.to_builtins(client.receive()) for _ in node.tracks] == node.tracks
    assert sum(track["ended"] for track in node.tracks) == 4

    for source in (table, tmp_path / "recorded"):
        done = run(
            "fusion-node",
            "solve",
            source,
            "--config",
            node.config_file,  # a recording is joined with the timeouts of this config
            "--tracks",
            tmp_path / "tracks.csv",
        )
        assert "velocity_x_mps" in done.stdout.partition("\n")[0]
        header, *rows = csv.reader((tmp_path / "tracks.csv").read_text().splitlines())
        assert header[:6] == ["time_s", "track", "x_m", "y_m", "z_m", "covariance_xx_m2"]
        live = [[t["time_us"] / 1e6, t["track"], *t["position_m"]] for t in node.tracks]
        np.testing.assert_allclose(np.array(rows)[:, :5].astype(float), live, rtol=0, atol=1e-3)
    assert "one of the inputs" in refusal(
        "fusion-node", "solve", table, "--config", network.path, "--tracks", table
    )


def test_tail_and_the_async_client_give_tracks(node):
    async def first():
        with AsyncTrackSubscriber(node.output, timeout_s=PATIENCE_S) as client:
            return await client.receive()

    with started("radar-sim", "--snr", 20, "--scenario", "paper", "--connect", node.input):
        assert asyncio.run(first()).track == 1
        heading, line = run(
            "fusion-node", "tail", node.output, "--tracks", "--count", 1
        ).stdout.splitlines()
        as_json = run("fusion-node", "tail", node.output, "--tracks", "--json", "--count", 1).stdout
    assert "course" in heading
    assert line.split()[1] == "1"
    assert np.shape(json.loads(as_json)["state_covariance"]) == (6, 6)
