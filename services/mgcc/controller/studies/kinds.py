"""What a request may say about each kind of study. No field is a path, and no other field is taken."""

import inspect
import json
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from droopflow.errors import InputError
from droopflow.io.validation import shown, suggest, validate
from droopflow.model.base import Frozen, Id, Number
from droopflow.model.case import Case
from droopflow.model.forecast import Forecast, check_forecast
from droopflow.search.choice import chooser
from droopflow.search.options import SearchOptions
from droopflow.search.run import Progress
from droopflow.studies.common.goals import goals_of
from droopflow.studies.common.result import StudyResult
from droopflow.studies.common.runner import Study, StudyOptions, run_study
from droopflow.studies.dispatch.study import dispatch_study
from droopflow.studies.dump_load.scenarios import LOAD_MODELS
from droopflow.studies.dump_load.study import dump_load_study
from droopflow.studies.partition.study import partition_study
from droopflow.studies.reconfigure.modes import DROOP_MODES
from droopflow.studies.reconfigure.problem import SEASON_METRICS
from droopflow.studies.reconfigure.states import StateModel
from droopflow.studies.reconfigure.study import reconfigure
from droopflow.studies.siting.study import site_study

OnProgress = Callable[[Progress], None]

MOST_FORECASTS = 10_000

log = logging.getLogger(__name__)


def _as_list(value: object) -> object:
    return [each.strip() for each in value.split(",") if each.strip()] if isinstance(value, str) else value


Ids = Annotated[tuple[Id, ...], BeforeValidator(_as_list)]
Range = Annotated[tuple[Number, Number], BeforeValidator(_as_list)]


class Options(Frozen):
    """The options of every study. A subclass adds its own, under the names of its function's arguments."""

    objectives: Ids | None = None
    caps: dict[Id, Number] | None = None
    screened: bool = True
    choose: Id | None = None
    weights: Annotated[tuple[Number, ...], BeforeValidator(_as_list)] | None = None
    algorithm: Id = "islands"
    seed: int = 0
    budget: int | None = None
    time_limit_s: Number | None = None

    def check(self, case: Case) -> None:
        """Raise InputError for what is wrong before any search."""
        self._common(None)
        study = self._statement(case)
        goals = goals_of(study.objectives, self.caps, study.metrics)
        chooser(self.choose or study.rule, self.weights, len(goals.objectives))

    def run(self, case: Case, progress: OnProgress, checkpoint: Path) -> StudyResult:
        """Do the study. One that writes checkpoints goes on from `checkpoint`, if that exists."""
        return run_study(self._statement(case), **self._common(progress))

    def _statement(self, case: Case) -> Study:
        raise NotImplementedError

    def _own(self) -> dict[str, Any]:
        """This kind's arguments that were given. Its function has the defaults of the others."""
        names = {"objectives", *type(self).model_fields.keys() - Options.model_fields.keys()}
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def _common(self, progress: OnProgress | None) -> StudyOptions:
        search = SearchOptions(
            algorithm=self.algorithm, seed=self.seed, budget=self.budget, time_limit_s=self.time_limit_s
        )
        return StudyOptions(
            caps=self.caps,
            screened=self.screened,
            choose=self.choose,
            weights=self.weights,
            options=search,
            progress=progress,
        )


class _Dispatch(Options):
    def _statement(self, case: Case) -> Study:
        return dispatch_study(case, self._own().get("objectives", ("fuel",)), (case,))


class _Site(Options):
    units: Ids | None = None
    candidates: Ids | None = None
    sizes: bool | None = None

    def _statement(self, case: Case) -> Study:
        return site_study(case, **self._own())


class _DumpLoad(Options):
    candidates: Ids | None = None
    p_range_kw: Range | None = None
    q_range_kvar: Range | None = None
    droop: Id | None = None
    load_model: Literal["constant", "dependent"] | None = None
    scenarios: Annotated[tuple[Forecast | int, ...], BeforeValidator(_as_list)] | None = None
    load_id: Id | None = None

    def _statement(self, case: Case) -> Study:
        own = self._own()
        if self.load_model:
            own["load_model"] = LOAD_MODELS[self.load_model]
        return dump_load_study(case, **own)


class _Partition(Options):
    parts: int
    alpha: Number | None = None
    beta: Number | None = None
    keep_sites: bool | None = None

    def _statement(self, case: Case) -> Study:
        return partition_study(case, **self._own())


class _Reconfigure(Options):
    droop: Id | None = None
    # Any other text would be the path of a table.
    states: Literal["default", "none"] | None = None
    forecasts: tuple[Forecast, ...] | None = Field(None, min_length=1, max_length=MOST_FORECASTS)
    state_model: StateModel | None = None
    within_voltage_limits: bool | None = None
    exhaustive: bool | None = None

    def check(self, case: Case) -> None:
        self._common(None)
        defaults = inspect.signature(reconfigure).parameters
        objectives = defaults["objectives"].default if self.objectives is None else self.objectives
        goals = goals_of(objectives, self.caps, SEASON_METRICS)
        chooser(self.choose or "fuzzy", self.weights, len(goals.objectives))
        if self.droop is not None and self.droop not in DROOP_MODES:
            raise InputError(
                f"options_json: droop is {shown(self.droop)}; {suggest(self.droop, DROOP_MODES)}"
            )
        if self.states and self.forecasts:
            raise InputError("options_json: states and forecasts both give the states; keep one of them")
        if self.states == "none" and self.state_model:
            raise InputError("options_json: states is none, which has no state_model; keep one of them")
        for forecast in self.forecasts or ():
            check_forecast(case, forecast)

    def run(self, case: Case, progress: OnProgress, checkpoint: Path) -> StudyResult:
        own, resume = self._own(), checkpoint.exists()
        if "forecasts" in own:
            own["states"] = own.pop("forecasts")
        try:
            return reconfigure(case, checkpoint=checkpoint, resume=resume, **own, **self._common(progress))
        except InputError as error:
            if not resume:
                raise
            log.warning("the study starts again without its checkpoint: %s", error)
        checkpoint.unlink()
        return self.run(case, progress, checkpoint)


KINDS: dict[str, type[Options]] = {
    "dispatch": _Dispatch,
    "site": _Site,
    "dump-load": _DumpLoad,
    "partition": _Partition,
    "reconfigure": _Reconfigure,
}


def read_options(kind: str, options_json: str) -> Options:
    """The options of a request."""
    if kind not in KINDS:
        raise InputError(f"kind is {shown(kind)}; {suggest(kind, KINDS)}")
    return validate(KINDS[kind], _document(options_json or "{}", "options_json"), "options_json")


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
