"""Linear algebra alone: eigensolvers, the triangulation, contractors and their derivatives."""
