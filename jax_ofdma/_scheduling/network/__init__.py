"""The coded slot of many cells that interfere, and the rules that plan their powers together."""
