"""Runs the demo's command and looks at it from inside its network namespace. Prints what it saw as JSON."""

import json
import re
import subprocess
import sys
import tempfile

import psutil

from tests.controller.harness import scrape
from tests.support.network import survivors

SCRAPE_AFTER = "14:30"


def main():
    seen, family = {}, []
    with tempfile.TemporaryFile("w+") as out:
        demo = subprocess.Popen(sys.argv[1:], stdout=out, stderr=subprocess.PIPE, text=True)
        for line in demo.stderr:
            sys.stderr.write(line)
            if match := re.search(r"http://(\S+)/metrics", line):
                address = match[1]
            elif line.startswith(SCRAPE_AFTER):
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
    print(json.dumps(seen | {"survivors": [str(process) for process in survivors(family, timeout_s=2)]}))


if __name__ == "__main__":
    main()
