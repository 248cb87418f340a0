"""Every extrapolation of a sequence to its limit, and the rules of its error bar.

- `tails`: the sum of changes that fall geometrically or as a power, which all the others use.
- `orders`: the few partial sums of an expansion, by Lubkin's transformation.
- `euler`: sums that alternate and grow, by Euler's and Aitken's transforms.
- `lengths`: the numbers of growing rings, on the host, with `numbers` for their derivatives.
- `ranges`: a long sequence, by Richardson's or Aitken's method.
"""
