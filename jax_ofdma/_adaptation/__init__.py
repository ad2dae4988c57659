"""Link adaptation: the BLER of each MCS, what ACKs teach about it, and the choice among them.

The constants here were tuned on the cells of `experiments.coded`, with other drops than it counts.
Those of `limits` and `outage` were set on small cells with faults, like those of the rules' tests.
"""
