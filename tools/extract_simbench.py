"""Cut the built-in profiles of load, wind and sun out of the SimBench wheel.

pip download --no-deps simbench==1.6.3
python tools/extract_simbench.py simbench-1.6.3-py3-none-any.whl
"""

import argparse
import csv
import io
from datetime import datetime, timedelta
from pathlib import Path
from zipfile import ZipFile

import numpy as np

FOLDER = "simbench/networks/1-complete_data-mixed-all-0-sw"
PROFILES = {"load_pu": "mv_rural_pload", "wind_1_pu": "WP4", "wind_2_pu": "WP7", "solar_pu": "PV3"}
FIRST_DAY, QUARTER = datetime(2016, 1, 1), timedelta(minutes=15)
# Each file's first day, its days, and the quarter-hours in one of its rows.
EXTRACTS = {
    "simbench-week.csv": (datetime(2016, 1, 4), 7, 1),
    "simbench-may.csv": (datetime(2016, 5, 2), 7, 1),
    "simbench-year.csv": (FIRST_DAY, 366, 4),
}
TARGET = Path(__file__).resolve().parents[1] / "services/mgcc/demo/data"


def read_table(wheel: ZipFile, name: str) -> list[dict[str, str]]:
    """The quarter-hours of 2016. Their labels follow summer time, so only their order is used."""
    with io.TextIOWrapper(wheel.open(f"{FOLDER}/{name}"), encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter=";"))


def main() -> None:
    """Write the load as a share of the extract's peak, and the rest as shares of their ratings."""
    parser = argparse.ArgumentParser(description="Cut the built-in profiles out of the SimBench wheel.")
    parser.add_argument("wheel", type=Path)
    with ZipFile(parser.parse_args().wheel) as wheel:
        rows = zip(read_table(wheel, "LoadProfile.csv"), read_table(wheel, "RESProfile.csv"), strict=True)
        year = np.array([[float((load | rest)[name]) for name in PROFILES.values()] for load, rest in rows])
    for name, (start, days, quarters) in EXTRACTS.items():
        first = (start - FIRST_DAY) // QUARTER
        shares = year[first : first + 96 * days].reshape(-1, quarters, len(PROFILES)).mean(axis=1)
        shares[:, 0] /= shares[:, 0].max()
        with (TARGET / name).open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(["time", *PROFILES])
            for row, values in enumerate(shares.clip(0, 1)):
                time = start + row * quarters * QUARTER
                writer.writerow([time.isoformat(timespec="minutes"), *(f"{share:.4f}" for share in values)])


if __name__ == "__main__":
    main()
