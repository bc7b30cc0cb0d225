"""Write a resolved model into the tables that the engine reads."""
