"""Tabulated rates under an average BER limit, (26)-(42)."""
