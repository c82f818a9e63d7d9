"""Dispatch: the settings for one forecast."""
