"""Free bosons and fermions, solved on their normal modes."""
