"""Studies as long-running operations: checked, stored, and run in child processes."""
