"""How the state lies in memory: the tables, the columns of an individual, and their allocation."""
