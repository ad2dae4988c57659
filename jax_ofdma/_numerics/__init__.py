"""The mathematics of fading, and searches on a line; nothing here knows about users."""
