"""What the controller shows of itself: metrics, status, and snapshots for the operator page."""
