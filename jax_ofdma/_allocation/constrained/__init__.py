"""Minimum rates, ratios, masks, the uplink, least power and efficiency, by one dual search.

Each is the paper's subproblem (equation 16c) with a weight a for each user and a price b for each
budget. A pair's surplus is the most a·rate − b·power that it can give.

1. `search` finds the weights and prices that minimise the dual bound.
2. `rounding` gives each subcarrier one option, and `exchange` improves that choice.
3. `fill` meets the constraints exactly on continuous rates.
4. `attempts` repeats these steps if the rates are not reached, or the objective may still rise.
"""
