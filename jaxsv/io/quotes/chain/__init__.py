"""From the cells of a chain to its forwards and implied vols."""
