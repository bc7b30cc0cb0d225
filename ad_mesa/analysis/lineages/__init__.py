"""Follow clusters from one sample to the next, and build the tree of branches."""
