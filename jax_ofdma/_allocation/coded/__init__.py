"""Choose the owners of resource block groups, and one MCS for each user, from a forecast.

`owners` searches with a quick `estimate` of what any set of groups is worth to a user. `blocks`
then works out the BLER of the sets that were chosen, on fixed `draws` of the forecast's error, and
picks the MCS. The search never sees those draws, so it cannot favour their noise.
"""
