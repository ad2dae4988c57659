"""Owners and powers for many cells that interfere.

The problem is not convex. `levels` finds a good region by trying very different powers for one cell
at a time. `pricing` then climbs to that region's peak, by the paper's dual with one more price.
"""
