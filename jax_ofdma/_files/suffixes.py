"""The formats that results are written in. Their writers import JAX, and this does not."""

ALLOCATION_SUFFIXES = (".npz", ".mat", ".csv")
STUDY_SUFFIXES = (".json", ".npz", ".csv")
PLOT_SUFFIXES = (".png", ".pdf", ".svg")
