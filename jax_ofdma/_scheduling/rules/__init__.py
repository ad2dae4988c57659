"""Rules, which choose each slot's PRBs and MCSs.

The constants for one antenna were tuned on the cells of `experiments.coded`, and those for arrays
on the cells of `experiments.mimo`, each with other drops than it counts.
"""
