"""Sites, expressions, Hamiltonians and symmetries."""
