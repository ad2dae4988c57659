"""Loops, reductions and batches, in the forms that XLA compiles well. It has no mathematics."""
