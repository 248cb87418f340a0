"""One renormalization step: the scheme, kept states, clusters and connected terms."""
