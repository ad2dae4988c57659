"""Who gets each subcarrier in one slot, with what power and rate."""
