"""Studies of a coded cell: many random drops of users, each run slot by slot."""
