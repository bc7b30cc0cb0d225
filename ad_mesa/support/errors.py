"""The exceptions and warnings that ad-mesa defines."""


class SimulationError(RuntimeError):
    """A run cannot continue, because a rate is unusable or the population is at its limit.

    The population and the records stay as they were at that moment, so they can be inspected.

    Examples:
        >>> import ad_mesa as ad
        >>> model = ad.EvolutionModel(ad.Ecology(birth=1, mortality=0), [0.0], max_population=50)
        >>> try:
        ...     model.run(events=1000)
        ... except ad.SimulationError:
        ...     print(model.scheduler.size)
        50
    """


class CompileError(ValueError):
    """A user's function cannot be simulated as it is written, or no code can be compiled at all.

    The message names the function and says what to change. For example, a rate must not depend on
    anything but its arguments.

    Examples:
        >>> import ad_mesa as ad, time
        >>> try:
        ...     ad.EvolutionModel(ad.Ecology(birth=lambda x: time.perf_counter()), [0.5])
        ... except ad.CompileError as error:
        ...     print("gives other values when it is called again" in str(error))
        True
    """


class AlgorithmWarning(UserWarning):
    """The chosen algorithm is known to give misleading results for this ecology.

    Examples:
        >>> import ad_mesa as ad, warnings
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always")
        ...     model = ad.models.TwoKernel(rank="rate")  # its birth rates vary
        >>> ad.AlgorithmWarning in [warning.category for warning in caught]
        True
    """


class ClonalWarning(UserWarning):
    """The species is sexual, but the result assumes clonal inheritance or follows only mothers.

    Examples:
        >>> import ad_mesa as ad, warnings
        >>> sex = ad.Sexual(segregation=0.1)
        >>> ecology = ad.Ecology(ad.GaussianKernel(0.4), capacity=100, reproduction=sex)
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always")
        ...     fitness = ad.theory.invasion_fitness(ecology, 0.3, 0.2)
        >>> ad.ClonalWarning in [warning.category for warning in caught]
        True
    """


class SpeedWarning(UserWarning):
    """A run gives correct results, but is much slower than it could be.

    The message says what would make it faster. The example makes the warning an error, so that a
    long job stops at once instead of running slowly.

    Examples:
        >>> import ad_mesa as ad, warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", ad.SpeedWarning)
        ...     ad.models.Branching().scheduler.run(events=1000)
        1000
    """
