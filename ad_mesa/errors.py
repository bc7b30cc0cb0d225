"""The exceptions and the warning that are ad-mesa's own."""


class SimulationError(RuntimeError):
    """A run cannot go on. The population and the records stay as they were at that moment."""


class CompileError(ValueError):
    """A user's function cannot be turned into machine code."""


class AlgorithmWarning(UserWarning):
    """The chosen algorithm is known to mislead on this ecology."""
