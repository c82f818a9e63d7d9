"""What riding through losses gains and costs: python -m benchmarks.ride_through"""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.common import RELEASE, ROOT, check_out, environment_of, print_machine, print_table
from droopflow import SearchOptions, dispatch, screen_case
from droopflow.model.case import with_ride_through
from tests.support.tight_feeders import tight_feeder

_DAY = Path(__file__).with_name("demo_decisions.py")


def decision_seconds(tree: Path) -> list[float]:
    run = subprocess.run(
        [sys.executable, "-P", _DAY], env=environment_of(tree), stdout=subprocess.PIPE, check=True
    )
    return json.loads(run.stdout)


def compare_decisions(peer: Path) -> None:
    with TemporaryDirectory() as folder:
        trees = ROOT, peer if peer.is_dir() else check_out(str(peer), Path(folder))
        ours, theirs = 1e3 * np.min([[decision_seconds(tree) for tree in trees] for _ in range(2)], axis=0)
    print_table(
        ("decision on island33", "CPU ms", "peer", "ratio"),
        [
            (name, f"{of(ours):.0f}", f"{of(theirs):.0f}", f"{of(ours) / of(theirs):.2f}")
            for name, of in (("median", np.median), ("mean", np.mean), ("slowest", np.max))
        ],
    )


def compare_plans(feeders: int) -> None:
    """On the first feeders whose own settings pass the screen."""
    options, seed, survivable, costs, failed = SearchOptions(budget=1000), 0, 0, [], {"prefer": 0, "off": 0}
    while len(costs) < feeders:
        case, seed = tight_feeder(seed), seed + 1
        if not (own := screen_case(case)).safe:
            continue
        survivable += len(own.losses) - len(own.fatal_losses)
        plans = {mode: dispatch(case, options=options, ride_through=mode).chosen for mode in failed}
        for mode, plan in plans.items():
            failed[mode] += len(
                screen_case(with_ride_through(plan.case, "prefer")).fatal_losses - own.fatal_losses
            )
        costs.append(100 * (plans["prefer"].metrics["fuel"] / plans["off"].metrics["fuel"] - 1))
    print(f"{feeders} feeders of {seed} seeds; their own settings ride through {survivable:,} losses.\n")
    print_table(("--ride-through", "of those, not survived"), failed.items())
    print(
        f"Extra fuel: median {np.median(costs):.2f} %, mean {np.mean(costs):.2f} %, most {max(costs):.2f} %"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", type=Path, default=RELEASE, help="a commit, or the folder of a checkout")
    parser.add_argument("--feeders", type=int, default=200)
    arguments = parser.parse_args()
    print_machine("numpy", "numba")
    compare_decisions(arguments.peer)
    compare_plans(arguments.feeders)


if __name__ == "__main__":
    main()
