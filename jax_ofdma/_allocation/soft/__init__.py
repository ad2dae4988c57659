"""Smooth allocators, in which a softmax replaces each subcarrier's choice of the largest surplus.

With N options on each of K subcarriers, the objective is at most τK ln N below the dual optimum.
"""
