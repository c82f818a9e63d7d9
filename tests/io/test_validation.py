import random

from droopflow.errors import InputError
from droopflow.io.case_file import load_case, parse_case
from droopflow.io.validation import validate
from droopflow.model.case import Case
from droopflow.model.forecast import Forecast
from droopflow.model.settings import Settings


def test_entries_of_a_mapping_are_named_by_their_key(refusal):
    assert (
        refusal(validate, Forecast, {"renewable_kw": {"W1": -1}}, "request")
        == "request: renewable_kw 'W1' is -1; give a value of at least 0"
    )
    assert (
        refusal(validate, Settings, {"dump_loads": {"D1": {"pkw": 1}}}, "")
        == "dump_loads 'D1': unknown key 'pkw'; did you mean 'p_kw'?"
    )


def test_many_problems_are_counted_and_the_first_are_listed(refusal):
    document = {"frequency_hz": 50, "buses": [{"id": n, "kv": 0} for n in range(25)]}
    lines = refusal(validate, Case, document, "a.yaml").splitlines()
    assert lines[:2] == ["a.yaml: 25 problems", "  buses '0': kv is 0; give a value above 0"]
    assert lines[-1] == "  and 15 more"


def test_a_value_is_shown_short_and_without_control_characters(refusal):
    message = refusal(validate, Forecast, {"load_kw": "\x1b[2J" + "x" * 10_000}, "request")
    assert message.isprintable()
    assert len(message) < 200


def test_any_damage_to_a_case_gives_a_case_or_an_input_error():
    rng = random.Random(2)
    junk = [
        None,
        True,
        -1,
        1e300,
        10**400,
        float("nan"),
        "",
        "x",
        [],
        [[]],
        [[1]],
        [None],
        {},
        {1: 2},
        {"id": []},
    ]
    sound = load_case("three-inverters")
    refused = 0
    for _ in range(1500):
        document = node = sound.model_dump(mode="json")
        while True:
            key = rng.choice(list(node)) if isinstance(node, dict) else rng.randrange(len(node))
            if not node[key] or not isinstance(node[key], dict | list) or rng.random() < 0.2:
                break
            node = node[key]
        node[key] = rng.choice(junk)
        try:
            parse_case(document)
        except InputError:
            refused += 1
    assert refused > 1000
