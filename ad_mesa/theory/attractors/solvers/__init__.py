"""The numerical methods by which attractors are found."""
