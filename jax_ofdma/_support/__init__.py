"""Argument checks and host-side plumbing that every layer may use."""
