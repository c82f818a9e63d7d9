"""The operator page: a read-only view of a running controller."""
