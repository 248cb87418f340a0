"""Exact diagonalization of a cluster: symmetries → sectors → basis → operator → states.

Everything up to the operator's table is a plan, made in NumPy and free of the couplings' values.
"""
