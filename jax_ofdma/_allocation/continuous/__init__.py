"""Expected Shannon rates: the paper's section III.

`screen` settles most problems, and `full` the rest, by `search` and `fill`. `paper` is the
algorithm as published.
"""
