"""What one cell or heading says."""
