"""Who may call what: TLS, callers and their roles, and credentials for a trial."""
