"""`mgcc dispatch`."""

from typing import TYPE_CHECKING, Any

from mgcc.cli.study import study_command

if TYPE_CHECKING:
    from droopflow import Case, StudyResult


@study_command()
def command(case: "Case", common: dict[str, Any]) -> "StudyResult":
    """Optimise the droop settings and dump-load setpoints, by default for fuel."""
    from droopflow.studies.dispatch.study import dispatch

    return dispatch(case, **common)
