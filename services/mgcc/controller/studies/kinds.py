"""What a request may say about each kind of study. No field is a path, and no other field is taken."""

import inspect
import json
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import create_model

import droopflow
from droopflow.errors import InputError
from droopflow.io.validation import shown, suggest, validate
from droopflow.model.base import Frozen
from droopflow.model.case import Case
from droopflow.search.executor import Executor
from droopflow.search.run import Progress
from droopflow.studies import STUDIES
from droopflow.studies.common.options import arguments_from, options_of
from droopflow.studies.common.result import StudyResult

KINDS = {kind: getattr(droopflow, function) for kind, (function, _) in STUDIES.items()}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    """A study's function, and the arguments that a request gives it."""

    study: Callable[..., StudyResult]
    arguments: dict[str, Any]

    def check(self, case: Case) -> None:
        """Raise InputError for what is wrong before any search."""
        inspect.unwrap(self.study)(case, **self.arguments).checked()

    def run(
        self,
        case: Case,
        progress: Callable[[Progress], None],
        checkpoint: Path,
        executor: Executor | None = None,
    ) -> StudyResult:
        """Do the study. One that writes checkpoints goes on from `checkpoint`, if that exists."""
        study = partial(self.study, case, progress=progress, executor=executor, **self.arguments)
        if "checkpoint" not in inspect.signature(self.study).parameters:
            return study()
        resume = checkpoint.exists()
        try:
            return study(checkpoint=checkpoint, resume=resume)
        except InputError as error:
            if not resume:
                raise
            log.warning("the study starts again without its checkpoint: %s", error)
        checkpoint.unlink()
        return self.run(case, progress, checkpoint, executor)


def read_options(kind: str, options_json: str) -> Request:
    """The options of a request. One that is null is left out."""
    if kind not in KINDS:
        raise InputError(f"kind is {shown(kind)}; {suggest(kind, KINDS)}")
    options = {option.key: option for option in options_of(KINDS[kind]) if option.form.sent is not None}
    fields: dict[str, Any] = {
        key: option.form.sent
        if option.default is inspect.Parameter.empty
        else (option.form.sent | None, None)
        for key, option in options.items()
    }
    model = create_model("Options", __base__=Frozen, **fields)
    values = validate(model, _document(options_json or "{}", "options_json"), "options_json")
    given = {key: (options[key], value) for key, value in values if value is not None}
    return Request(KINDS[kind], arguments_from(given))


def read_case(case_json: str) -> Case:
    """The case of a request. Unlike `parse_case`, this follows no path to a table or a network."""
    document = _document(case_json, "case_json")
    if isinstance(document, dict) and "network" in document:
        raise InputError("case_json: network names a file or a feeder; send the buses and lines inline")
    return validate(Case, document, "case_json")


def _document(text: str, field: str) -> object:
    try:
        return json.loads(text.removeprefix("\ufeff"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{field} is not JSON: {error}; send one JSON object") from None
