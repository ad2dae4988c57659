"""Solve the knapsack exactly, by a Pareto front of partial allocations.

Start from the dual solution and free the subcarriers in order of their cheapest move. A state is
the change in power and value so far. It is dropped if another has less power and more value, or
if the dual says that it cannot beat the best allocation known. When no state is left, that
allocation is optimal.
"""

from .proof import prove

__all__ = ["prove"]
