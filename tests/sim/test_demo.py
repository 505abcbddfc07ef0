import re
import signal
import urllib.request

import pytest

from tests.support.commands import PATIENCE_S, run, started


def test_it_ends_with_the_rmse_and_the_nees(tmp_path):
    output = run("radar-sim", "demo", "--dwells", 400, "--rate", 200, cwd=tmp_path).stdout
    errors = [float(line[67:76]) for line in output.splitlines() if re.match(r" +\d+\.\d\d ", line)]
    assert f"{len(errors)} estimates of {len(errors)} detections" in output
    rmse_m, nees = map(float, re.search(r"fix: +RMSE (\S+) m, mean NEES (\S+)", output).groups())
    assert rmse_m == pytest.approx((sum(e * e for e in errors) / len(errors)) ** 0.5, rel=0.01)
    assert 2 < nees < 4


def test_it_can_be_watched_until_it_is_stopped():
    with started("radar-sim", "demo", "--watch", "--scenario", "traffic") as demo:
        address = re.search(r"http://\S+", demo.stdout.readline())[0]
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with direct.open(address, timeout=PATIENCE_S) as page:
                assert b"<canvas" in page.read()
            for _ in range(10):
                demo.stdout.readline()
        finally:
            demo.send_signal(signal.SIGTERM)
            rest = demo.communicate(timeout=PATIENCE_S)[0]
    assert demo.returncode == 0
    assert re.search(r"precision \S+%, recall \S+%", rest)
    with pytest.raises(OSError, match="refused"):
        direct.open(address)


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["plots", "bearings"])
def test_it_scores_plots_and_bearings_against_their_own_targets(name):
    output = run("radar-sim", "demo", "--scenario", name, "--dwells", 8).stdout
    assert 1 < float(re.search(r"fix: +RMSE \S+ m, mean NEES (\S+)", output)[1]) < 5
    assert name == "bearings" or "a false alarm" in output  # one false bearing is no fix
