"""Where in a file the quotes stand."""
