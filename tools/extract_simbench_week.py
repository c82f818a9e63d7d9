"""Cut the demo's week of load and wind out of the SimBench wheel.

pip download --no-deps simbench==1.6.3
python tools/extract_simbench_week.py simbench-1.6.3-py3-none-any.whl
"""

import argparse
import csv
import io
from datetime import datetime, timedelta
from pathlib import Path
from zipfile import ZipFile

FOLDER = "simbench/networks/1-complete_data-mixed-all-0-sw"
LOAD_PROFILE = "mv_rural_pload"
WIND_PROFILES = ("WP4", "WP7")
WEEK_START = datetime(2016, 1, 4)
TARGET = Path(__file__).resolve().parents[1] / "services/mgcc/demo/data/simbench-week.csv"


def read_week(wheel: ZipFile, name: str) -> dict[datetime, dict[str, str]]:
    """The rows of one profile table that fall in the week, by time."""
    with io.TextIOWrapper(wheel.open(f"{FOLDER}/{name}"), encoding="utf-8") as file:
        rows = csv.DictReader(file, delimiter=";")
        timed = ((datetime.strptime(row["time"], "%d.%m.%Y %H:%M"), row) for row in rows)
        return {time: row for time, row in timed if WEEK_START <= time < WEEK_START + timedelta(days=7)}


def main() -> None:
    """Write the load as a share of the week's peak, and the wind as a share of its rating."""
    parser = argparse.ArgumentParser(description="Cut the demo's week out of the SimBench wheel.")
    parser.add_argument("wheel", type=Path)
    with ZipFile(parser.parse_args().wheel) as wheel:
        loads, winds = read_week(wheel, "LoadProfile.csv"), read_week(wheel, "RESProfile.csv")
    peak = max(float(row[LOAD_PROFILE]) for row in loads.values())
    with TARGET.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", "load_pu", "wind_1_pu", "wind_2_pu"])
        for time, row in loads.items():
            wind = [float(winds[time][name]) for name in WIND_PROFILES]
            shares = [float(row[LOAD_PROFILE]) / peak, *wind]
            writer.writerow([time.isoformat(timespec="minutes"), *(f"{share:.4f}" for share in shares)])


if __name__ == "__main__":
    main()
