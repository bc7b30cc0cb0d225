"""Find the clusters in one sample of a population."""
