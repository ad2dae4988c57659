"""The coded 5G link: its tables, and the chance that a transport block is lost."""
