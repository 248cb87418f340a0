"""Real magnets: from a crystal and its measurements to couplings."""
