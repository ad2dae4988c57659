"""Compare a device's results with the CPU's, and time it."""
