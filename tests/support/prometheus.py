"""A real Prometheus with the shipped configuration and rules, on loopback."""

import json
import re
import shutil
import subprocess
import sys
import urllib.request
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import urlencode

import psutil
import pytest
import yaml

DEPLOY = Path(__file__).parents[2] / "deploy"
HAS_PROMETHEUS = bool(shutil.which("prometheus") and shutil.which("promtool"))
needs_prometheus = pytest.mark.skipif(
    not HAS_PROMETHEUS, reason="prometheus and promtool are not installed (Debian's package prometheus)"
)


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


@dataclass(frozen=True)
class Prometheus:
    listeners: list

    def ask(self, path, **parameters):
        url = f"http://127.0.0.1:{self.listeners[0].port}/api/v1/{path}?{urlencode(parameters)}"
        return json.loads(get(url))["data"]

    def history(self, selector):
        """Each series' labels and the times of its samples."""
        found = self.ask("query", query=f"{selector}[1h]")["result"]
        return [(each["metric"], [time for time, _ in each["values"]]) for each in found]

    def fired(self):
        """When each rule was firing."""
        return {labels["alertname"]: times for labels, times in self.history('ALERTS{alertstate="firing"}')}


@contextmanager
def running_prometheus(target, period="1s"):
    """It differs from the shipped one in its target and its faster clock."""
    configuration = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
    configuration["global"] = {"scrape_interval": period, "evaluation_interval": period}
    configuration["rule_files"] = [str(DEPLOY / "prometheus" / name) for name in configuration["rule_files"]]
    configuration["scrape_configs"][0]["static_configs"][0]["targets"] = [target]
    command = [
        "prometheus",
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        "--web.listen-address=127.0.0.1:0",
    ]
    with TemporaryDirectory() as folder:
        Path(folder, "prometheus.yml").write_text(yaml.safe_dump(configuration))
        with running(command, cwd=folder, stderr=subprocess.PIPE) as server:
            read_until(server.stderr, "Server is ready to receive web requests")
            sockets = psutil.Process(server.pid).net_connections()
            yield Prometheus([each.laddr for each in sockets if each.status == psutil.CONN_LISTEN])
