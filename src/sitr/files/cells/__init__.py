"""What the cells of a `Sheet` mean, whichever format they came from."""
