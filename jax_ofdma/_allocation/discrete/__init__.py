"""Tabulated rates under an average BER limit: the paper's section IV."""
