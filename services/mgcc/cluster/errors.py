from droopflow.errors import DroopflowError


class ClusterError(DroopflowError):
    """Ray failed to start, or lost a worker. The same search in-process gives the same result."""
