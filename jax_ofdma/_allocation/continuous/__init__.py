"""Ergodic Shannon rates, (12)-(25)."""
