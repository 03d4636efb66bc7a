"""From the bytes of each format to rows of cells, within the limits of a `Budget`."""
