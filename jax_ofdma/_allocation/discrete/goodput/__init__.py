"""The goodput objective: owner, level and power for the most bits in packets without an error."""
