"""The life of a head and two worker nodes, run as a process of its own. Prints one JSON object."""

import json
import math
import secrets
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import psutil

from droopflow import SearchOptions, load_case
from droopflow.studies.reconfigure.study import reconfigure
from mgcc.cluster import open_executor
from tests.cluster import nodes, scenarios
from tests.cluster.jobs import Meet, process_ids
from tests.search import problems
from tests.support.network import survivors

BUDGET = 1500
OBJECTIVES = ["fuel", "switchings"]


def front(executor=None, progress=None):
    result = reconfigure(
        load_case("season33"),
        objectives=OBJECTIVES,
        screened=False,
        options=SearchOptions(budget=BUDGET),
        executor=executor,
        progress=progress,
    )
    return json.loads(json.dumps(result.to_dict()["front"]))


def saved_scores(checkpoint):
    with suppress(sqlite3.Error), closing(sqlite3.connect(f"file:{checkpoint}?mode=rw", uri=True)) as saved:
        return saved.execute("SELECT count(*) FROM scores").fetchone()[0]
    return 0


def kill_and_resume(address, checkpoint):
    command = [Path(sys.executable).with_name("mgcc"), "reconfigure", "season33", "--json", "--unscreened"]
    command += ["--objectives", ",".join(OBJECTIVES), "--budget", str(BUDGET)]
    command += ["--ray", address, "--checkpoint", checkpoint]
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as first:
        try:
            nodes.wait_until(lambda: saved_scores(checkpoint) > 1 or first.poll() is not None)
            started = first.children(recursive=True)
        finally:
            first.kill()
    report = {"code": first.returncode, "saved": saved_scores(checkpoint)}
    report["left"] = len(survivors(started, timeout_s=30))
    return report | {"front": scenarios.run([*command, "--resume"])["front"]}


def join_in_mid_run(cluster, executor, folder):
    """Two jobs wait for each other, so they end only if the new node takes the second."""
    folder.mkdir()
    with executor.open(problems.SPHERE, []) as session, ThreadPoolExecutor(1) as thread:
        run = thread.submit(session.run, [Meet(folder, number, until=2) for number in range(2)], math.inf)
        nodes.wait_until(lambda: any(folder.iterdir()) or run.done())
        node = cluster.add_node(num_cpus=1)
        return node, process_ids(run.result())


def kill_in_mid_run(executor, node):
    report = {}

    def once(progress):
        if progress.evaluations > BUDGET // 5 and not report:
            report.update(evaluations=progress.evaluations, actors=len(nodes.actor_pids(node)))
            nodes.kill_node(node)

    found = front(executor, once)
    return report | {"front": found}


def main():
    folder = Path.home()
    token = folder / ".ray" / "auth_token"  # where a user keeps it
    token.parent.mkdir()
    token.write_text(secrets.token_hex(32))
    with nodes.head_started_by_hand(token) as address:
        report = {"too_many": scenarios.refusal(workers=2, address=address)}
    with nodes.local_cluster(token) as cluster:
        first = cluster.add_node(num_cpus=1)
        report["resumed"] = kill_and_resume(cluster.address, folder / "season.checkpoint")
        with open_executor(address=cluster.address) as executor:
            second, report["ran_on"] = join_in_mid_run(cluster, executor, folder / "meeting")
            report["actors"] = [nodes.actor_pids(node) for node in (first, second)]
            report["node_killed"] = kill_in_mid_run(executor, first)
            report["results"] = scenarios.fingerprints(executor)
            report["gone"] = scenarios.seconds_until_gone(
                executor, lambda: nodes.kill_node(cluster.head_node)
            )
    return report


if __name__ == "__main__":
    print(json.dumps(main()))
