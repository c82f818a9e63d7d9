"""The blocking clients that commands use."""
