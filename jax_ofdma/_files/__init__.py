"""Channels, scenarios and results on disk, and plots."""
