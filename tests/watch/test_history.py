"""The history's files: what is written comes back, is pruned, and survives faults."""

import csv
import io
import sqlite3
import time
from contextlib import closing

import msgspec
import pytest
from msgspec.structs import replace

from fusion_node.config.schema import EXAMPLES
from fusion_node.errors import InputError
from fusion_node.history import files, writer
from fusion_node.history.reader import HistoryReader
from fusion_node.history.writer import HistoryWriter
from fusion_node.service.web.past import MOST_EVENTS, past_of
from fusion_node.wire.messages import Event
from tests.support.commands import PATIENCE_S, refusal, run
from tests.support.history import START_S, tracks_of, write
from tests.support.scenes import ROOT

DAY_S = 86_400
ODD_NAME = "x' OR 1=1; --"


def read(folder, *span_us):
    warnings = []
    reader = HistoryReader(folder, "drone", lambda _, cause: warnings.append(cause))
    return [track for block in reader.tracks(*span_us) for track in block], warnings


def event_at(time_s, zone="fence", seq=0):
    return Event(1, "drone", 1, seq, round(1e6 * time_s), "entered", zone=zone, track=1)


def wait_until(condition, history):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        history.flush()
        time.sleep(0.01)


def add(history, tracks):
    history.add_tracks(tracks, list(map(msgspec.msgpack.encode, tracks)))


def test_any_span_comes_back_as_it_was_published(tmp_path):
    write(tmp_path, tracks := tracks_of(20))
    assert read(tmp_path) == (tracks, [])
    for first, last in ((0, 0), (7, 131), (299, 330)):
        low, high = tracks[first].time_us, tracks[last].time_us
        assert read(tmp_path, low, high)[0] == [t for t in tracks if low <= t.time_us <= high]


def test_what_is_older_than_keep_days_goes(tmp_path):
    written_s = [START_S + DAY_S * days for days in (0, 1, 1.2, 2, 3.1)]
    for now_s in written_s:
        write(
            tmp_path, tracks_of(1, now_s), [event_at(now_s)], keep_days=2, clock=lambda s=now_s: s
        )
    assert {track.time_us // 10**6 for track in read(tmp_path)[0]} == set(written_s[2:])
    events = HistoryReader(tmp_path, "drone", pytest.fail).events()
    assert [event.time_us / 1e6 for event in events] == written_s[2:]
    assert len(list(tmp_path.iterdir())) == 3


@pytest.fixture
def full_disk(monkeypatch):
    """While the list is not empty, SQLite may add no page, and fails as it does on a full disk."""
    is_full, open_to_write = [True], files.open_to_write

    def open_limited(path):
        store = open_to_write(path)
        store.execute(f"PRAGMA max_page_count = {1 if is_full else 10**9}")
        return store

    monkeypatch.setattr(files, "open_to_write", open_limited)
    return is_full


@pytest.mark.parametrize("most_bytes", [writer.MOST_WAITING_BYTES, 30_000])
def test_on_a_full_disk_messages_wait_and_any_that_are_dropped_are_counted(
    tmp_path, full_disk, monkeypatch, most_bytes
):
    is_short = most_bytes < writer.MOST_WAITING_BYTES
    monkeypatch.setattr(writer, "MOST_WAITING_BYTES", most_bytes)
    with closing(HistoryWriter(tmp_path, "drone", 30)) as history:
        add(history, tracks := tracks_of(30))
        wait_until(lambda: "full" in (history.failure or ""), history)
        full_disk.clear()
        wait_until(lambda: not history.failure, history)
    assert bool(history.dropped) == is_short
    assert history.written + history.dropped == len(tracks)
    assert read(tmp_path) == (tracks[history.dropped :], [])


@pytest.mark.parametrize("cause", ["not a database", "needs a later release"])
def test_a_file_that_cannot_be_used_is_kept_aside_and_a_new_one_begun(tmp_path, cause):
    write(tmp_path, tracks := tracks_of(2), clock=lambda: START_S)
    (path,) = tmp_path.iterdir()
    if "later" in cause:
        with closing(sqlite3.connect(path)) as store:
            store.execute(f"PRAGMA user_version = {files.FORMAT + 1}")
    else:
        path.write_bytes(b"?" * 5000)
    spoilt = path.read_bytes()
    assert cause in read(tmp_path)[1][0]
    with closing(HistoryWriter(tmp_path, "drone", 30, lambda: START_S)) as history:
        add(history, tracks)
        wait_until(lambda: history.written, history)
        ((aside, said),) = history.damaged.items()
    assert (cause in said, aside.read_bytes()) == (True, spoilt)
    assert read(tmp_path) == (tracks, [])


def test_format_1_still_opens():
    tracks, warnings = read(ROOT / "tests" / "fixtures" / "history-1")
    assert (len(tracks), tracks[-1].zones, warnings) == (60, ["fence"], [])


@pytest.mark.parametrize(
    "query", ["from_us=1", "from_us=2&to_us=1", "from_us=0&to_us=600000001", "from_us=0;--&to_us=1"]
)
def test_the_page_may_ask_only_for_a_short_span_of_numbers(tmp_path, query):
    with pytest.raises(InputError, match="to_us"):
        past_of(write(tmp_path, tracks_of(1)), query)


def test_an_answer_that_is_cut_says_so(tmp_path):
    history = write(tmp_path, [], [event_at(k / 1e6) for k in range(MOST_EVENTS + 1)])
    for to_us, is_cut in ((MOST_EVENTS - 1, False), (MOST_EVENTS, True)):
        head = msgspec.msgpack.decode(past_of(history, f"from_us=0&to_us={to_us}")[0])
        assert (len(head["events"]), head["is_cut"]) == (MOST_EVENTS, is_cut)


class TestCommand:
    @pytest.fixture(autouse=True)
    def _site(self, tmp_path):
        self.folder, config = tmp_path / "history", tmp_path / "node.toml"
        config.write_text((EXAMPLES / "drone" / "node.toml").read_text())
        self.command, self.tracks = ("fusion-node", "history", "--config", config), tracks_of(20)
        self.tracks[5] = replace(self.tracks[5], emitter="=1+<b>")
        write(self.folder, self.tracks, [event_at(START_S + 1), event_at(START_S + 9, ODD_NAME, 1)])

    def rows(self, *more, code=0):
        self.done = run(*self.command, *more, code=code)
        return list(csv.DictReader(io.StringIO(self.done.stdout)))

    def test_a_span_and_a_zone(self):
        span = "--from", "2027-01-15T08:00:05Z", "--to", "2027-01-15T08:00:09.95Z"
        assert [float(row["x_m"]) for row in self.rows(*span)] == pytest.approx(
            [track.position_m[0] for track in self.tracks[150:300]], abs=1e-3
        )
        assert [row["track"] for row in self.rows(*span, "--zone", "fence")] == ["3"] * 50
        assert self.rows("--from", "2027-01-16T00:00:00Z") == []
        assert "tracks run from 2027-01-15" in self.done.stderr

    @pytest.mark.parametrize(
        ("more", "cause"),
        [
            (("--from", "08:00:05"), "a whole date"),
            (("--to", "2028"), "a whole date"),
            (("--zone", "fense"), "no zone 'fense'"),
            (("--output", "day.kmz"), "ends in .csv"),
        ],
    )
    def test_a_mistake_is_named(self, more, cause):
        assert cause in refusal(*self.command, *more)

    def test_a_zones_name_is_only_a_name(self):
        assert len(self.rows("--events")) == 2
        assert [row["zone"] for row in self.rows("--events", "--zone", ODD_NAME)] == [ODD_NAME]

    def test_a_map_has_each_track(self, tmp_path):
        run(*self.command, "--output", path := tmp_path / "day.geojson")
        shapes = [own["geometry"] for own in msgspec.json.decode(path.read_bytes())["features"]]
        assert [len(shape["coordinates"]) for shape in shapes if shape["type"] != "Point"] == [
            200
        ] * 3

    def test_a_damaged_block_is_named_and_the_rest_is_written(self):
        with closing(sqlite3.connect(files.files_of(self.folder, "drone")[0])) as store, store:
            store.execute("UPDATE blocks SET earlier = x'00' WHERE rowid = 2")
        assert len(self.rows(code=2)) == len(self.tracks) - 30
        assert "a block cannot be read" in self.done.stderr

    def test_it_does_not_write_over_the_history(self):
        refusal(*self.command, "--output", files.files_of(self.folder, "drone")[0])
        assert read(self.folder)[0] == self.tracks
