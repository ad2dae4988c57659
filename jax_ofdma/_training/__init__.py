"""Train a policy or a rule on the slot loop, with Optax."""
