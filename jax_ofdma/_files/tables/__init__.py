"""The numbers inside text tables, as people and tools save them."""
