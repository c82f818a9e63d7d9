"""`mgcc dispatch`."""

from mgcc.cli import study
from mgcc.cli.output import CaseArgument, JsonOption, split_list


def command(
    case_source: CaseArgument,
    objectives: study.Objectives = "fuel",
    caps: study.Caps = None,
    algorithm: study.Algorithm = "islands",
    seed: study.Seed = 0,
    budget: study.Budget = None,
    time_limit_s: study.TimeLimit = None,
    workers: study.Workers = None,
    ray_address: study.RayAddress = None,
    unscreened: study.Unscreened = False,
    out: study.Out = None,
    as_json: JsonOption = False,
) -> None:
    """Optimise the droop settings and dump-load setpoints."""
    from droopflow.io.case_file import load_case
    from droopflow.search.options import SearchOptions
    from droopflow.studies.dispatch import dispatch
    from mgcc.cluster import open_executor

    case = load_case(case_source)
    options = SearchOptions(algorithm=algorithm, seed=seed, budget=budget, time_limit_s=time_limit_s)
    metric_caps = study.parse_caps(caps)
    study.require_writable(out)
    with open_executor(workers=workers, address=ray_address) as executor, study.progress_bar() as progress:
        result = dispatch(
            case,
            objectives=split_list(objectives),
            caps=metric_caps,
            screened=not unscreened,
            options=options,
            executor=executor,
            progress=progress,
        )
    study.deliver(result, out=out, as_json=as_json)
