"""The greedy methods. Internal."""
