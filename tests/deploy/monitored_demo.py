"""Runs the demo under a real Prometheus, inside one network namespace. Prints what Prometheus saw as JSON."""

import json
import math
import re
import subprocess
import sys
import time
from pathlib import Path

import psutil

from mgcc.rpc.transport import open_channel
from mgcc.v1 import studies_pb2, studies_pb2_grpc
from tests.support.prometheus import DEPLOY, get, read_until, running, running_prometheus

DASHBOARDS = {path.stem: json.loads(path.read_text()) for path in DEPLOY.glob("grafana/dashboards/*.json")}
VARIABLES = {"$microgrid": "hybrid-island", "$__rate_interval": "1m", "$__range": "6h"}
PATIENCE_S = 180


def dashboard_queries():
    """Every panel's queries, and the series behind each variable, as Grafana would fill them in."""
    queries = []
    for dashboard in DASHBOARDS.values():
        queries += [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
        for variable in dashboard["templating"]["list"]:
            name, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable["query"]).groups()
            queries.append(f'{name}{{{label}!=""}}')
    return [re.sub(r"\$\w+", lambda match: VARIABLES[match[0]], query) for query in queries]


def observe(ask):
    def numbers(query):
        values = [float(series["value"][1]) for series in ask("query", query=query)["result"]]
        return list(filter(math.isfinite, values))

    deadline, answers = time.monotonic() + PATIENCE_S, {query: [] for query in dashboard_queries()}
    while True:
        time.sleep(1)
        if numbers("up == 1"):
            answers = {query: values or numbers(query) for query, values in answers.items()}
        rules = [rule for group in ask("rules")["groups"] for rule in group["rules"]]
        is_complete = all(answers.values()) and all(rule["health"] != "unknown" for rule in rules)
        # Some series come only later in the day, as when the battery first moves.
        names = ask("label/__name__/values")
        is_complete &= {name for rule in rules for name in re.findall(r"mgcc_\w+", rule["query"])} <= set(
            names
        )
        if is_complete or time.monotonic() > deadline:
            return {"answers": answers, "rules": rules, "names": names}


def niceness_of_two_workers(demo):
    """The control loop's, and the one that the endless study gets."""
    deadline = time.monotonic() + PATIENCE_S
    while True:
        family = (
            each.as_dict(["name", "nice"]) for each in psutil.Process(demo.pid).children(recursive=True)
        )
        found = sorted({each["nice"] for each in family if each["name"].startswith("ray::Worker")})
        if len(found) > 1 or time.monotonic() > deadline:
            return found
        time.sleep(0.5)


def main(folder):
    demo_command = [
        sys.executable,
        "-m",
        "mgcc",
        "demo",
        "hybrid-island",
        "--json",
        "--workers=1",
        "--pace=2",
    ]
    with running(demo_command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as demo:
        controller, metrics = read_until(demo.stderr, r"(?=.*--controller (\S+))(?=.*http://(\S+)/metrics)")
        with open_channel(controller) as channel:
            endless = studies_pb2.SubmitStudyRequest(kind="dispatch", options_json='{"budget": 100000000}')
            studies_pb2_grpc.StudyServiceStub(channel).SubmitStudy(endless, timeout=60)
        with running_prometheus(metrics) as server:
            seen = observe(server.ask) | {"workers_niceness": niceness_of_two_workers(demo)}
            seen |= {
                "listeners": [each.ip for each in server.listeners],
                "page": get(f"http://{metrics}/metrics"),
            }
    print(json.dumps(seen))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
