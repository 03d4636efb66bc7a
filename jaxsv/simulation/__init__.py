"""The one path loop: time grid, chunks, devices and running sums."""
