"""Runs the demo's command and looks at it from inside its network namespace. Prints what it saw as JSON."""

import json
import re
import subprocess
import sys
import tempfile
import time
from bisect import bisect
from contextlib import ExitStack

import psutil

from tests.controller.harness import scrape
from tests.support.network import survivors
from tests.support.prometheus import HAS_PROMETHEUS, running_prometheus

SCRAPE_AFTER = "14:30"


def watch_with_prometheus(demo, address, stack):
    """The demo stands still until the first scrape, which takes Prometheus some seconds."""
    psutil.Process(demo.pid).suspend()
    try:
        server, deadline_s = stack.enter_context(running_prometheus(address, "500ms")), time.monotonic() + 60
        while not server.history("mgcc_plan_version") and time.monotonic() < deadline_s:
            time.sleep(0.2)
    finally:
        psutil.Process(demo.pid).resume()
    return server


def main():
    seen, family, ends_s, server = {}, [], [], None
    with tempfile.TemporaryFile("w+") as out, ExitStack() as stack:
        demo = subprocess.Popen(sys.argv[1:], stdout=out, stderr=subprocess.PIPE, text=True)
        for line in demo.stderr:
            sys.stderr.write(line)
            if match := re.search(r"http://(\S+)/metrics", line):
                address = match[1]
                server = HAS_PROMETHEUS and watch_with_prometheus(demo, address, stack)
            elif re.match(r"\d\d:\d\d ", line):
                ends_s.append(time.time())
            if line.startswith(SCRAPE_AFTER):
                seen["samples"] = list(scrape(address).items())
                family = psutil.Process(demo.pid).children(recursive=True)
                seen["commands"] = [
                    " ".join(process.as_dict(["cmdline"])["cmdline"] or [])
                    for process in survivors(family, 0)
                ]
        if demo.wait():
            sys.exit(demo.returncode)
        out.seek(0)
        seen["result"] = json.load(out)
        if server:
            ((_, scrapes_s),) = server.history("mgcc_plan_version")
            # By the number of the interval that was being played.
            seen["scraped_in"] = sorted({bisect(ends_s, each) for each in scrapes_s})
            seen["fired_in"] = {
                rule: sorted({bisect(ends_s, each) for each in times})
                for rule, times in server.fired().items()
            }
    print(json.dumps(seen | {"survivors": [str(process) for process in survivors(family, timeout_s=2)]}))


if __name__ == "__main__":
    main()
