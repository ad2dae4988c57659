"""The parts that carry transport blocks in a coded slot; `transport` joins them."""
