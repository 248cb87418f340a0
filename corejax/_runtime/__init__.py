"""Devices, precision, memory, compiling, progress, statuses and input checks."""
