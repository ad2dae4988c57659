"""What tests, benchmarks and experiments share. It imports none of them."""
