"""Where a dump load goes, and how large it is."""
