"""Judge the JSON and the report of `mgcc demo --intervals 2`, with the Python that ran it."""

import json
import sys
from pathlib import Path

import mgcc

assert Path(mgcc.__file__).is_relative_to(sys.prefix), f"mgcc came from {mgcc.__file__}"
day = json.loads(Path(sys.argv[1]).read_text())
assert [bool(interval["acknowledged"]) for interval in day["intervals"]] == [True, True], day
assert not any(interval["violations"] for interval in day["intervals"]), day
assert "<svg" in Path(sys.argv[2]).read_text(), "the report has no drawing"
print("The demo ran two intervals and wrote its report.")
