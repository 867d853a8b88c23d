"""How a trial was sampled and randomized, and the variances that follow."""
