"""Elementary functions that vectorise, and that are safe to differentiate."""
