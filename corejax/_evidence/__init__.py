"""What is known of a ground state by other means than the method that solved it."""
