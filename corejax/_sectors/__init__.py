"""Large clusters, solved in the bases of their symmetry sectors."""
