"""Black's formula, its inverse, and functions that are safe to differentiate."""
