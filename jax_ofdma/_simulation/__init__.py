"""Monte Carlo studies: scenarios, the engine, its statistics and checkpoints."""
