"""The checker itself: an addition passes, and a removal fails."""

from abc import ABC, abstractmethod
from typing import Annotated, TypedDict, Unpack

import pytest
import typer
from pydantic import create_model

from tests.release import command_line, python_names
from tests.release.facts import breaches
from tests.release.outputs import key_facts, metric_facts


def python_breaches(released, present):
    return breaches(python_names.facts_of({"x": released}), python_names.facts_of({"x": present}))


@pytest.mark.parametrize(
    ("present", "found"),
    [
        (lambda a, b=1, *, c=2: 0, []),
        (lambda a=0, b=1, c=2, d=3: 0, []),
        (lambda a, b=1: 0, ["lost: x defaults c to 2", "lost: x takes c by name"]),
        (lambda a, b=1, *, c=3: 0, ["lost: x defaults c to 2"]),
        (lambda a, d=0, b=1, *, c=2: 0, ["lost: x takes b at 1"]),
        (lambda a, *, b=1, c=2: 0, ["lost: x takes b at 1"]),
        (lambda a, /, b=1, *, c=2: 0, ["lost: x takes a by name"]),
        (lambda a, b=1, *, c=2, d: 0, ["new: x requires d"]),
    ],
)
def test_a_function(present, found):
    assert python_breaches(lambda a, b=1, *, c=2: 0, present) == found


def test_a_new_name_may_require_what_it_likes():
    before, after = (python_names.facts_of(dict.fromkeys(names, lambda a: 0)) for names in ("x", "xy"))
    assert breaches(before, after) == []
    assert "lost: y" in breaches(after, before)


def test_shared_options_count_one_by_one():
    class Options(TypedDict, total=False):
        seed: int

    def study(**common: Unpack[Options]): ...

    assert python_breaches(study, lambda *, seed=0: 0) == []
    assert python_breaches(study, lambda **common: 0) == ["lost: x takes seed by name"]


def test_fields():
    released = create_model("Part", a=(int, 0))
    assert python_breaches(released, create_model("Part", a=(int, 0), b=(int, 0))) == []
    assert python_breaches(released, create_model("Part", a=(int, 0), b=int)) == ["new: x requires b"]
    assert "lost: x.a" in python_breaches(released, create_model("Part"))


def test_methods_and_properties():
    class Released(ABC):
        size = property(lambda self: 0)

        @abstractmethod
        def read(self, unit): ...

    class Stricter(Released):
        @abstractmethod
        def write(self): ...

    class Changed(Released):
        def size(self): ...
        def read(self): ...

    assert python_breaches(Released, Stricter) == ["new: x requires the method write"]
    assert python_breaches(Released, Changed) == [
        "lost: x.read takes unit at 0",
        "lost: x.read takes unit by name",
        "lost: x.size is an attribute",
    ]


def test_flags():
    def facts(function):
        app = typer.Typer(add_completion=False)
        app.command()(function)
        return set(command_line.facts_of("x", typer.main.get_command(app)))

    def plain(seed: int = 0): ...
    def richer(seed: Annotated[int, typer.Option("--seed", "-s", envvar="SEED")] = 0): ...
    def stricter(case: str, seed: int = 0): ...

    assert breaches(facts(plain), facts(richer)) == []
    assert breaches(facts(richer), facts(plain)) == [
        "lost: x takes --seed from SEED",
        "lost: x takes -s as a value",
    ]
    assert breaches(facts(plain), facts(stricter)) == ["new: x requires argument 1"]


def test_json_keys():
    fewer = set(key_facts("x", {"plans": [{"G1": {"p_kw": 1}}]}))
    more = set(key_facts("x", {"plans": [{}, {"G2": {"p_kw": 2, "q_kvar": 0}}]}))
    assert breaches(fewer, more) == []
    assert breaches(more, fewer) == ["lost: x gives .plans[].*.q_kvar"]


def test_metrics():
    fewer = set(metric_facts('# TYPE v gauge\nv{bound="min"} 1\n'))
    more = set(metric_facts('# TYPE v gauge\nv{bound="min",unit="G1"} 1\n# TYPE f gauge\nf 50\n'))
    assert breaches(fewer, more) == []
    assert breaches(more, fewer) == ["lost: f is of a gauge", "lost: v has unit"]
