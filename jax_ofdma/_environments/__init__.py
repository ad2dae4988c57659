"""A scheduler behind the interfaces of reinforcement-learning libraries, which are optional."""
