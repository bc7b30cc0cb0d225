"""Users' Python functions: copied with all that they read, and composed with others."""
