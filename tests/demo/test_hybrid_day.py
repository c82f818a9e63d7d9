"""The hybrid island's day in the demo, under a real Prometheus."""

import json
import subprocess
import sys

import pytest

from tests.support.network import confined
from tests.support.prometheus import needs_prometheus


@pytest.fixture(scope="module")
def day(tmp_path_factory, request):
    report = tmp_path_factory.mktemp("demo") / "day.html"
    demo = [
        sys.executable,
        "-m",
        "mgcc",
        "demo",
        "hybrid-island",
        "--workers=0",
        "--json",
        f"--report={report}",
    ]
    command = confined([sys.executable, "-m", "tests.demo.observer", *demo])
    run = subprocess.run(command, capture_output=True, text=True, timeout=900, cwd=request.config.rootpath)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout) | {"report": report.read_text()}


def test_it_starts_and_stops_sets_and_rides_through_its_trip(day):
    result = day["result"]
    events = " ".join(event for each in result["intervals"] for event in each["events"])
    assert all(word in events for word in ("stops", "starts", "joins", "trips, leaving 49.", "is reset"))
    assert [result[f"{kind}_intervals"] for kind in ("violating", "failed", "acknowledged")] == [0, 0, 96]
    assert len({each["soc_pct"]["BESS"] for each in result["intervals"]}) > 30
    assert "charge (%)" in day["report"]


@needs_prometheus
def test_prometheus_is_silent_but_for_the_staged_trip(day):
    trip, reset = (
        next(
            number
            for number, each in enumerate(day["result"]["intervals"])
            if word in " ".join(each["events"])
        )
        for word in ("trips", "is reset")
    )
    assert day["scraped_in"][0] == 0 < 90 < day["scraped_in"][-1]
    assert "MgccUnitTripped" in day["fired_in"]
    # A rule is a scrape and an evaluation behind, which is a second, or a few intervals.
    others = {
        rule: [each for each in numbers if not trip <= each <= reset + 5]
        for rule, numbers in day["fired_in"].items()
    }
    assert not any(others.values()), others


def test_on_modbus_its_first_hours_burn_the_same_fuel(day):
    demo = [sys.executable, "-m", "mgcc", "demo", "hybrid-island", "--workers=0", "--json", "--modbus"]
    run = subprocess.run(confined([*demo, "--intervals=16"]), capture_output=True, text=True, timeout=900)
    assert run.returncode == 0, run.stderr
    result = json.loads(run.stdout)
    assert [result[f"{kind}_intervals"] for kind in ("violating", "failed", "acknowledged")] == [0, 0, 16]
    assert result["fuel"] == pytest.approx(
        sum(each["fuel"] for each in day["result"]["intervals"][:16]), rel=0.005
    )
