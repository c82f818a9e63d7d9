"""The roles, and the one table of what each may call. What the table does not list is denied."""

from enum import StrEnum


class Role(StrEnum):
    """What a caller is trusted with."""

    VIEWER = "viewer"
    FORECASTER = "forecaster"
    OPERATOR = "operator"
    AGENT = "agent"


_OPERATORS = frozenset({Role.OPERATOR})
_FORECASTERS = _OPERATORS | {Role.FORECASTER}
_READERS = _FORECASTERS | {Role.VIEWER}
_AGENTS = frozenset({Role.AGENT})
_EVERY_ROLE = frozenset(Role)

HTTP_READ = "HTTP GET"

ALLOWED_ROLES: dict[str, frozenset[Role]] = {
    "/mgcc.v1.ControllerService/GetCase": _READERS,
    "/mgcc.v1.ControllerService/GetInterval": _READERS,
    "/mgcc.v1.ControllerService/GetPlan": _READERS,
    "/mgcc.v1.ControllerService/GetStatus": _READERS,
    "/mgcc.v1.ControllerService/ListHistory": _READERS,
    "/mgcc.v1.ControllerService/ListMicrogrids": _READERS,
    "/mgcc.v1.ControllerService/SubmitForecast": _FORECASTERS,
    "/mgcc.v1.ControllerService/Pause": _OPERATORS,
    "/mgcc.v1.ControllerService/Resume": _OPERATORS,
    "/mgcc.v1.ControllerService/RollBack": _OPERATORS,
    "/mgcc.v1.ControllerService/AdoptTopology": _OPERATORS,
    "/mgcc.v1.ControllerService/ForceUnit": _OPERATORS,
    "/mgcc.v1.StudyService/FetchStudy": _READERS,
    "/mgcc.v1.StudyService/ListStudies": _READERS,
    "/mgcc.v1.StudyService/WatchStudy": _READERS,
    "/mgcc.v1.StudyService/SubmitStudy": _OPERATORS,
    "/mgcc.v1.StudyService/CancelStudy": _OPERATORS,
    "/mgcc.v1.AgentService/Connect": _AGENTS,
    "/grpc.health.v1.Health/Check": _EVERY_ROLE,
    "/grpc.health.v1.Health/List": _EVERY_ROLE,
    "/grpc.health.v1.Health/Watch": _EVERY_ROLE,
    "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo": _EVERY_ROLE,
    HTTP_READ: _READERS,
}
