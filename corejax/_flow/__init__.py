"""The flow: its loop, when it stops, how a fixed point is solved, and the check of the result."""
