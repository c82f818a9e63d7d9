"""Writes a small file of each stored format, for later releases to open."""

import json
import shutil

import yaml

from droopflow import load_case, save_case, solve_flow
from tests.release.offline import SITE
from tests.release.processes import ANY_PORT, SERVE, announcement, ask, started

# Every key but `ray`, which needs a cluster.
_CONFIGURATION = {
    "format": 1,
    "cases": ["case.yaml"],
    "store": "studies.sqlite",
    "advisory": True,
    "listen": ANY_PORT,
    "metrics": ANY_PORT,
    "deadline": 20,
    "ack_timeout": 2.5,
    "lifetime": 600,
    "forecast_age": 1200,
    "telemetry_period": 30,
    "min_saving": 0.5,
    "keep": 100,
    "max_rate": 10,
    "workers": 0,
    "seed": 1,
    "budget": 300,
    "studies_at_once": 2,
    "study_niceness": 1,
    "credentials": "trial/server",
    "client_certificates": True,
    "insecure": False,
    "log_format": "json",
    "log_level": "warning",
}
_EVERY_STUDY = (
    'objectives=fuel,loss_kw caps={"loss_kw":5} screened=false choose=fuzzy weights=2,1 '
    "algorithm=islands seed=1 budget=200 time_limit_s=600"
)
_STUDIES = {
    "dispatch": "",
    "site": "units=G1,C1 candidates=1,2,3 sizes=true",
    "dump-load": "candidates=2,3 p_range_kw=0,4 q_range_kvar=0,1 droop=fixed load_model=constant load_id=D1 "
    'scenarios=[{"load_kw":12},{"load_kw":15}]',
    "partition": "parts=2 alpha=0.7 beta=0.3 keep_sites=true",
    "reconfigure": 'droop=capacity forecasts=[{"load_kw":12},{"load_kw":15}] within_voltage_limits=true '
    "exhaustive=false",
}


def write_stored_files(into, scratch):
    into.mkdir(exist_ok=True)
    case = load_case(SITE)
    save_case(case, into / "case.yaml")
    meaning = {"case": case.model_dump(mode="json"), "metrics": solve_flow(case).metrics}
    (into / "case-meaning.json").write_text(json.dumps(meaning) + "\n")
    (into / "serve.yaml").write_text(yaml.safe_dump(_CONFIGURATION, sort_keys=False))

    ask("credentials", SITE, "--out", scratch / "credentials")
    shutil.copyfile(scratch / "credentials/server/access.yaml", into / "access.yaml")
    shutil.copyfile(scratch / "credentials/viewer/token", into / "viewer.token")

    _queue_studies(scratch / "studies.sqlite")
    shutil.copyfile(scratch / "studies.sqlite", into / "studies.sqlite")


def _queue_studies(store):
    """The controller stops before the first has ended, so whoever opens the store must run them all."""
    with started(*SERVE, SITE, "--store", store) as process:
        service = ("--controller", announcement(process)["address"])
        for kind, own in _STUDIES.items():
            options = [f"--set={option}" for option in f"{_EVERY_STUDY} {own}".split()]
            ask("study", "submit", kind, *options, *service)
        states = {study["state"] for study in ask("study", "list", *service)["studies"]}
        assert states <= {"queued", "running"}, "a study has ended already; record again"
