"""Fading channels, their prediction, and what the base station knows of them."""
