from droopflow.errors import DroopflowError


class ClusterError(DroopflowError):
    """Ray failed to start, or is gone. The same search in-process gives the same result."""


class WorkerLostError(ClusterError):
    """A worker died before it answered. Another can take the call."""
