"""Smooth surrogates: a log-sum-exp in place of each maximum of (18) and (38).

That is the dual of the time-shared problem with an entropy bonus of τ per nat. So with N
options per subcarrier, the objective lies within τK ln N under the dual optimum.
"""
