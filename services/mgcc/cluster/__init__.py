"""Searches on Ray. This package alone imports Ray, and only in its driver's process."""

from mgcc.cluster.errors import ClusterError
from mgcc.cluster.opening import open_executor

__all__ = ["ClusterError", "open_executor"]
