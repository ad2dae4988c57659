"""Smooth surrogates: a softmax in place of each maximum of (18) and (38).

With N options per subcarrier, the objective lies within τK ln N under the dual optimum.
"""
