"""The exceptions and the warnings that are ad-mesa's own."""


class SimulationError(RuntimeError):
    """A run cannot go on. The population and the records stay as they were at that moment."""


class CompileError(ValueError):
    """A user's function cannot be simulated as it is written, or nothing can be compiled."""


class AlgorithmWarning(UserWarning):
    """The chosen algorithm is known to mislead on this ecology."""


class ClonalWarning(UserWarning):
    """The answer is that for clones, or for mothers alone, though the species is sexual."""


class SpeedWarning(UserWarning):
    """A run is right, but much slower than it could be."""
