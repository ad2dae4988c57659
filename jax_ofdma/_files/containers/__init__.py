"""The arrays inside NumPy, MATLAB and HDF5 files."""
