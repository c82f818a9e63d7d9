"""Imported once by the fork server, so that a restart costs neither the imports nor loading the kernels.

It starts no gRPC and no Ray, which would not survive a fork.
"""

import tests.faults.rounds  # noqa: F401
from droopflow.control.least_fuel import plan_least_fuel
from droopflow.io.case_file import load_case
from droopflow.model.settings import settings_of
from droopflow.search.options import SearchOptions
from tests.faults.site import CASE_NAME

case = load_case(CASE_NAME)
plan_least_fuel(case, start=settings_of(case), options=SearchOptions(seed=0, budget=200))
