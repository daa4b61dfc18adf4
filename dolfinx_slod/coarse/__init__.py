"""The coarse space and the problem that it is made for. Nothing in here ever changes."""
