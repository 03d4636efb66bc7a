"""Black's formula and its inverse, and other expectations over a Gaussian."""
