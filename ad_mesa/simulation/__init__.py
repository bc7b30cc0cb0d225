"""The Mesa face of the engine: individuals as agents, the scheduler, the model and its founders."""
