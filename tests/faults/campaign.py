"""Inject faults into a running microgrid, and check what happened against the guarantees.

python -m tests.faults.campaign --grid hybrid-island --faults 1000 --seed 1
"""

import argparse
import asyncio
import json
import math
import os
import shutil
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from tests.faults.checker import check
from tests.faults.grids import GRIDS
from tests.faults.history import History
from tests.faults.launch import StuckError
from tests.faults.registers import with_versions
from tests.faults.rounds import Campaign
from tests.faults.site import open_site
from tests.support.network import confined, own_mounts

SHOWN_BREACHES = 10
_CONFINED = "MGCC_CAMPAIGN_IS_CONFINED"


async def record(folder, name, faults, seed, time_limit_s, modbus):
    """The history of a campaign, and why it stopped early if it did."""
    history, stuck = History(name), None
    async with open_site(folder, GRIDS[name], history, modbus=modbus) as site:
        try:
            await Campaign(site, history, seed).run(
                faults, time_limit_s, lambda count: print(count, "faults", file=sys.stderr)
            )
        except StuckError as error:
            stuck = str(error)
        # With the agents gone nothing more happens, so the store and the plant's record tell of the same run.
        for agent in site.agents.values():
            agent.kill()
        await site.restart_controller()
        history.stored = await site.stored_history()
    history.states = _lines(folder / "plant.jsonl")
    if modbus:
        steps = {each["version"]: each for each in history.entries("step")}
        history.states = with_versions(history.states, _lines(folder / "records.jsonl"), steps)
    history.save(folder / "history.json")
    return history, stuck


def _lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def summarise(history, stuck):
    return {
        "faults": len(history.faults),
        "by_kind": dict(sorted(Counter(history.faults).items())),
        "forecasts": len(history.outcomes),
        "outcomes": dict(Counter(each["state"].removeprefix("INTERVAL_STATE_") for each in history.outcomes)),
        "steps": len(history.entries("step")),
        "plant_states": sum(state["cause"] == "setting" for state in history.states),
        "triggers": dict(Counter(each["trigger"] for each in history.entries("interval"))),
        "trials": dict(Counter(each["shown"] for each in history.trials)),
        "calms": len(history.calms),
        "slowest_calm_seconds": round(max((calm["seconds"] for calm in history.calms), default=0), 1),
        "stuck": stuck,
        "breaches": {name: found[:SHOWN_BREACHES] for name, found in check(history).items()},
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--grid", choices=GRIDS, default="island33")
    parser.add_argument("--faults", type=int, default=1000, help="at least this many, and one of every kind")
    parser.add_argument("--seed", type=int, default=0, help="of the forecasts and the faults")
    parser.add_argument(
        "--keep", action="store_true", help="keep the logs, store and history of a good run too"
    )
    parser.add_argument(
        "--time-limit", type=float, default=math.inf, help="seconds, after which no round starts"
    )
    parser.add_argument("--modbus", action="store_true", help="the agents write SunSpec registers")
    options = parser.parse_args()
    if _CONFINED not in os.environ:
        command = confined([*own_mounts(), sys.executable, "-m", __spec__.name, *sys.argv[1:]])
        os.execvpe(command[0], command, os.environ | {_CONFINED: "1"})
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    began_s, folder = time.monotonic(), Path(tempfile.mkdtemp(prefix="mgcc-faults-"))
    summary = summarise(
        *asyncio.run(
            record(folder, options.grid, options.faults, options.seed, options.time_limit, options.modbus)
        )
    )
    print(
        json.dumps(
            summary
            | {"grid": options.grid, "seed": options.seed, "seconds": round(time.monotonic() - began_s)},
            indent=2,
        )
    )
    failed = bool(summary["stuck"]) or any(summary["breaches"].values())
    if failed or options.keep:
        print(f"The logs, the store and history.json are in {folder}", file=sys.stderr)
    else:
        shutil.rmtree(folder)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
