"""Link adaptation: the BLER of each MCS, what ACKs teach about it, and the choice among them."""
