"""The small files that each release wrote still open, and mean what they did."""

import json
import shutil

import pytest
import yaml

from droopflow import Forecast, Settings, apply_forecast, apply_settings, load_case, solve_flow
from tests.release.facts import narrowed
from tests.release.processes import PLANT, announcement, ask, started
from tests.support.commands import mgcc


@pytest.fixture(scope="module")
def files(release, tmp_path_factory):
    return shutil.copytree(release / "files", tmp_path_factory.mktemp("released") / "files")


@pytest.fixture(scope="module")
def served(files):
    """A controller on the release's configuration, case, access file and store."""
    # Certificates expire, so they are made anew, and the access file is told their names.
    ask("credentials", files / "case.yaml", "--out", files / "trial")
    access, text = files / "trial/server/access.yaml", (files / "access.yaml").read_text()
    names = {each["name"]: each["common_name"] for each in yaml.safe_load(access.read_text())["callers"]}
    for caller in yaml.safe_load(text)["callers"]:
        text = text.replace(caller["common_name"], names[caller["name"]])
    access.write_text(text)
    for token in (files / "trial").rglob("token"):
        token.unlink()
    with started("serve", "--config", files / "serve.yaml", "--json") as process:
        yield announcement(process)


def as_role(role, served, files):
    return "--controller", served["address"], "--credentials", files / "trial" / role


def test_the_case(files):
    case, meaning = load_case(files / "case.yaml"), json.loads((files / "case-meaning.json").read_text())
    del meaning["case"]["format"]
    assert narrowed(case.model_dump(mode="json"), meaning["case"]) == meaning["case"]
    assert narrowed(solve_flow(case).metrics, meaning["metrics"]) == pytest.approx(meaning["metrics"])


def test_the_configuration(served, files):
    written = yaml.safe_load((files / "serve.yaml").read_text())
    assert served["store"] == str(files / written["store"])
    status = ask("status", *as_role("viewer", served, files))
    assert (status["microgrid_id"], status["advisory"]) == ("site", written["advisory"])


def test_the_access_file_gives_certificates_their_roles(served, files):
    assert ask("pause", *as_role("operator", served, files))["operator"] == "operator"
    refused = mgcc("resume", *as_role("viewer", served, files))
    assert refused.status == 2
    assert "viewer" in refused.err


def test_the_access_file_knows_its_tokens(served, files, monkeypatch):
    # A token names the caller even when a certificate is sent too.
    service = as_role("operator", served, files)
    monkeypatch.setenv("MGCC_TOKEN", (files / "viewer.token").read_text())
    assert ask("status", *service)["microgrid_id"] == "site"
    assert "viewer" in mgcc("resume", *service).err


def test_the_plants_record_is_added_to_and_plays_back(files):
    record, case = files / "plant.jsonl", load_case(files / "case.yaml")
    before = record.read_text().splitlines()
    with started(*PLANT, files / "case.yaml", "--record", record) as process:
        announcement(process)
    after = record.read_text().splitlines()
    assert after[:-1] == before
    for state in map(json.loads, after):
        then = apply_forecast(
            apply_settings(case, Settings(**state["settings"])), Forecast(**state["actual"])
        )
        assert solve_flow(then, open_lines=state["open_lines"]).converged


def test_submitted_studies_run_with_their_options(served, files):
    service = as_role("viewer", served, files)
    studies = ask("study", "list", *service)["studies"]
    assert {study["kind"] for study in studies} >= {
        "dispatch",
        "site",
        "dump-load",
        "partition",
        "reconfigure",
    }
    for study in studies:
        assert ask("study", "watch", study["id"], *service)["state"] == "succeeded"
        result = ask("study", "fetch", study["id"], *service)
        assert [name.removeprefix("mean_") for name in result["objectives"]] == ["fuel", "loss_kw"]
        assert not result["screened"]
