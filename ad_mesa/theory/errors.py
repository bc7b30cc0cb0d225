"""The ways in which the theory can fail to give an answer."""


class NoEquilibrium(ValueError):
    """The residents die out, grow without limit, or never settle."""


class Cycling(NoEquilibrium):
    """The residents' numbers rise and fall without any outside forcing."""


class Unsolved(ArithmeticError, ValueError):
    """A solver failed, so it is not known whether the residents have an equilibrium."""


class Jump(ArithmeticError, ValueError):
    """A function has no slope, since its value jumps."""
