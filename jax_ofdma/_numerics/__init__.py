"""Loops, reductions and special functions; nothing here knows about users."""
