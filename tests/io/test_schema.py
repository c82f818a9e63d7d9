import json
from pathlib import Path

import pytest
import yaml
from jsonschema import Draft202012Validator

from droopflow.io.builtin import builtin_cases
from droopflow.io.schema import case_schema

PUBLISHED = json.loads((Path(__file__).parents[2] / "docs/case.schema.json").read_text(encoding="utf-8"))
VALIDATOR = Draft202012Validator(PUBLISHED)


def test_the_published_schema_is_current():
    Draft202012Validator.check_schema(PUBLISHED)
    assert case_schema() == PUBLISHED, "run: python -m droopflow.io.schema > docs/case.schema.json"


def test_it_accepts_the_built_in_cases_and_table_paths():
    for path in builtin_cases().values():
        VALIDATOR.validate(yaml.safe_load(path.read_text(encoding="utf-8")))
    VALIDATOR.validate({"frequency_hz": 50, "buses": "b.csv", "transformers": "t.xlsx", "capacitors": None})


@pytest.mark.parametrize("governor", ["tgov1", "degov1", {"t1_s": 0.1}, {"type": "degov1"}])
def test_it_accepts_each_spelling_of_a_governor(governor):
    unit = {"id": "G", "bus": 1, "s_max_kva": 9, "dynamics": {"model": "genset", "governor": governor}}
    VALIDATOR.validate({"frequency_hz": 50, "network": "case69", "generators": [unit]})


@pytest.mark.parametrize(
    "text",
    [
        "{frequency_hz: 50}",
        "{frequency_hz: -50, network: case69}",
        "{frequency_hz: 50, network: case69, buses: b.csv}",
        "{frequency_hz: 50, buses: [{id: 1, kv: 0}]}",
        "{frequency_hz: 50, buses: [{id: 1, kv: 1, p_mw: 1}]}",
    ],
)
def test_it_refuses_a_wrong_case(text):
    assert not VALIDATOR.is_valid(yaml.safe_load(text))
