"""Runs the demo under a real Prometheus, inside one network namespace. Prints what Prometheus saw as JSON."""

import json
import math
import re
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlencode

import psutil
import yaml

from mgcc.rpc.transport import open_channel
from mgcc.v1 import studies_pb2, studies_pb2_grpc

DEPLOY = Path(__file__).parents[2] / "deploy"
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


def get(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=60) as response:
        return response.read().decode()


@contextmanager
def running(command, **options):
    with subprocess.Popen(command, text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            process.communicate()


def read_until(stream, pattern):
    seen = ""
    for line in stream:
        seen += line
        if match := re.search(pattern, seen, re.DOTALL):
            return match.groups()
    sys.exit(f"it ended before it was ready:\n{seen}")


def write_configuration(folder, target):
    """The shipped one, with the demo as its target and a faster clock."""
    configuration = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
    configuration["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    configuration["rule_files"] = [str(DEPLOY / "prometheus" / name) for name in configuration["rule_files"]]
    configuration["scrape_configs"][0]["static_configs"][0]["targets"] = [target]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(configuration))


def observe(server):
    def ask(path, **parameters):
        return json.loads(get(f"http://{server}/api/v1/{path}?{urlencode(parameters)}"))["data"]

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
        write_configuration(folder, metrics)
        command = ["prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data"]
        with running(
            [*command, "--web.listen-address=127.0.0.1:0"], cwd=folder, stderr=subprocess.PIPE
        ) as server:
            read_until(server.stderr, "Server is ready to receive web requests")
            sockets = psutil.Process(server.pid).net_connections()
            listeners = [each.laddr for each in sockets if each.status == psutil.CONN_LISTEN]
            seen = observe(f"127.0.0.1:{listeners[0].port}")
            seen |= {"listeners": [each.ip for each in listeners], "page": get(f"http://{metrics}/metrics")}
    print(json.dumps(seen))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
