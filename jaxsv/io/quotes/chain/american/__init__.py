"""American quotes: how to tell them, and how to make them European."""
