"""Free bosons, solved on their normal modes."""
