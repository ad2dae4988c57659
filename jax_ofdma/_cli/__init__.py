"""The `jax-ofdma` command."""
