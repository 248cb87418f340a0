"""Hamiltonians handed to QuSpin, TeNPy and NetKet, and chains taken from them."""
