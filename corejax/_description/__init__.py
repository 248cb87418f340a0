"""What is solved: operators, symmetries, lattices and their clusters."""
