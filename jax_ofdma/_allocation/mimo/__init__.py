"""Choose who shares each group of PRBs, their beams and powers, and one MCS for each user.

There are three steps. `precoder` finds `groups` and their `beams`, from the channels' means and
covariances. `reception` gives the SINRs on those beams, for fixed draws of the forecast's error.
`blocks` turns them into BLERs.

The constants here were tuned on the cells of `experiments.mimo`, with other drops than it counts.
"""
