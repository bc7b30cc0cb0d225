"""Plot a sweep's results with confidence intervals."""

import numpy as np
import pandas as pd
import scipy
from matplotlib.axes import Axes

from ad_mesa.recording.tables import can_be_averaged
from ad_mesa.support import checks
from ad_mesa.support.catching import ignoring_warnings
from ad_mesa.viz import style

# For each column of waiting times, the column at which a run that never branched is censored.
_WAITING_TIMES = {"first_branching_time": "time", "first_branching_events": "events"}


def _estimate(rows: pd.DataFrame, y: str) -> tuple[float, float, float]:
    """Return an estimate and its 95% interval, with NaN where the runs cannot give one."""
    if y == "branched":
        test = scipy.stats.binomtest(int(rows[y].sum()), len(rows))
        return test.statistic, *test.proportion_ci(method="wilson")  # Wilson (1927)
    if y in _WAITING_TIMES:
        return _median_wait(rows[y].fillna(rows[_WAITING_TIMES[y]]), rows[y].isna())
    values = rows[y].dropna().to_numpy(float)
    if len(values) < 2:
        return values.mean() if len(values) else np.nan, np.nan, np.nan
    half = scipy.stats.t.ppf(0.975, len(values) - 1) * scipy.stats.sem(values)
    return values.mean(), values.mean() - half, values.mean() + half


def _median_wait(waits: pd.Series, censored: pd.Series) -> tuple[float, float, float]:
    """Return the median of Kaplan and Meier's (1958) survival curve, and its 95% interval.

    The interval is where the confidence band crosses one half (Brookmeyer and Crowley 1982).
    """
    data = scipy.stats.CensoredData.right_censored(waits.to_numpy(float), censored.to_numpy())
    curve = scipy.stats.ecdf(data).sf
    with ignoring_warnings():  # the band is undefined where the curve is 0 or 1
        band = curve.confidence_interval(method="log-log")
    crossings = []
    for each in (curve, band.low, band.high):
        shares = np.where(np.isnan(each.probabilities), curve.probabilities, each.probabilities)
        crossings.append(curve.quantiles[shares <= 0.5].min(initial=np.inf))
    median, low, high = crossings
    return (median, low, min(high, waits.max())) if median < np.inf else (np.nan, np.nan, np.nan)


def sweep_summary(
    results: pd.DataFrame, x: str | None = None, y: str = "branched", *, ax: Axes | None = None
) -> Axes:
    """Plot one result of a sweep against one parameter, with 95% confidence intervals.

    There is a line for each combination of the other parameters. Runs that failed are left out.

    Args:
        results: The table that `ad.sweep` returns.
        x: The parameter. The default is the first that varies.
        y: The result. "branched" gives the share of runs that branched (Wilson's interval).
            "first_branching_events" and "first_branching_time" give the Kaplan–Meier median, in
            which runs that never branched are censored; it exists only if half the runs branched.
            Any other column gives its mean (Student's interval).
        ax: The axes to draw on. By default new ones are made.

    Examples:
        >>> import pandas as pd
        >>> from ad_mesa import viz
        >>> runs = [(0.5, 0, True), (0.5, 1, True), (2.0, 0, True), (2.0, 1, False)]
        >>> results = pd.DataFrame(runs, columns=["sigma_alpha", "replicate", "branched"])
        >>> ax = viz.sweep_summary(results.assign(error=None))
        >>> ax.lines[0].get_xydata().tolist()
        [[0.5, 1.0], [2.0, 0.5]]
    """
    parameters = list(results.columns[: results.columns.get_loc("replicate")])
    varied = [name for name in parameters if results[name].nunique(dropna=False) > 1]
    x = checks.choice("parameter", x, parameters) if x else next(iter(varied), None)
    checks.choice("result", y, results.columns[len(parameters) :])
    if not can_be_averaged(results, y):
        raise ValueError(f"{y} lies on a circle, where an ordinary mean over runs would be wrong")
    ax = style.axes(ax)
    others = [name for name in varied if name != x]
    rows = results[results["error"].isna()].assign(_all="all runs")
    lines = rows.groupby([*others, "_all"], dropna=False)
    for (key, line), colour in zip(lines, style.colours(), strict=False):
        groups = line.groupby(x or "_all")
        middle, low, high = np.array([_estimate(group, y) for _, group in groups]).T
        places = [style.literal(v) if isinstance(v, str) else v for v, _ in groups]
        settings = [f"{name} = {value}" for name, value in zip(others, key, strict=False)]
        label = style.literal(", ".join(setting.removesuffix(".0") for setting in settings))
        errors = np.maximum([middle - low, high - middle], 0)
        form = "o" if isinstance(places[0], str) else "o-"  # categories are not joined by a line
        ax.errorbar(places, middle, errors, fmt=form, capsize=3, color=colour, label=label)
    name = "share that branched" if y == "branched" else f"mean {y}"
    if y in _WAITING_TIMES:
        name = f"median {_WAITING_TIMES[y]} to first branching"
    ax.set(xlabel=style.literal(x or ""), ylabel=style.literal(name))
    if others and len(rows):
        ax.legend(fontsize="small", frameon=False)
    return ax
