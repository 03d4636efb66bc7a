"""Random draws that depend on the key, the path and the step alone."""
