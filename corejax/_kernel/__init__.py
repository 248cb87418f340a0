"""Linear algebra on plain arrays: eigensolvers, triangulation, contraction, derivatives."""
