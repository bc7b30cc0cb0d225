"""Evolution through time: the canonical equation, substitution sequences and assembly."""
