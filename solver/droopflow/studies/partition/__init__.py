"""Partition: where to cut the grid."""
