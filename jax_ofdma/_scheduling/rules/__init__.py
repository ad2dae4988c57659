"""Rules decide the blocks of a coded slot. Each is one file, and `interface` says what it does."""
