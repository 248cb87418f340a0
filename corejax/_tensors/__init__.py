"""A sum of terms as scalar products of the spin tensors of its sites, in NumPy."""
