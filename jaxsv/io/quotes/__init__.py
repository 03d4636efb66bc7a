"""From a file of option quotes to a surface."""
