"""The facts of what commands give to programs: exit statuses, JSON keys, columns and metrics."""

import re

from prometheus_client.parser import text_string_to_metric_families

from tests.support.commands import mgcc

# Such keys come from the case: they are the ids of its units and buses.
_ID = re.compile(r"^(?:[A-Z]\d|\d+)(?=$|_)|(?<=^bus_)\d+")
_LABELS_WITH_OPEN_VALUES = ("microgrid", "unit", "le", "method", "code")


def key_facts(name, document, path=""):
    """A fact for every nested key. A list has the keys of all its entries."""
    if isinstance(document, dict):
        for key, value in document.items():
            inner = f"{path}.{_ID.sub('*', key)}"
            yield f"{name} gives {inner}"
            yield from key_facts(name, value, inner)
    elif isinstance(document, list):
        for entry in document:
            yield from key_facts(name, entry, f"{path}[]")


def run_facts(name, *arguments, fails=False):
    """Run a command with --json. In `name`, a remark in brackets tells one use of it from another."""
    ran = mgcc(*name.partition(" (")[0].split(), *arguments, "--json")
    assert bool(ran.status) == fails, f"mgcc {name} exits with {ran.status}: {ran.err}"
    return {f"mgcc {name} exits with {ran.status}", *key_facts(f"mgcc {name}", ran.json)}


def metric_facts(exposition):
    for family in text_string_to_metric_families(exposition):
        # The client library adds a `_created` series to each counter and histogram.
        for sample in () if family.name.endswith("_created") else family.samples:
            yield f"{sample.name} is of a {family.type}"
            for label, value in sample.labels.items():
                yield f"{sample.name} has {label}"
                if label not in _LABELS_WITH_OPEN_VALUES:
                    yield f"{sample.name} has {label}={value}"
