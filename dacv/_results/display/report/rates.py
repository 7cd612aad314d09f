"""The report's section on how well the model orders the rows, and matches their level."""

from functools import partial

from dacv._errors import InputError
from dacv._results.display import markup, rate_plots
from dacv._results.display.plain import rough
from dacv._results.display.report.parts import figure, grid, section
from dacv._results.scoring.metrics import measure
from dacv._results.scoring.rates import BANDS, Rates, lacks_rates
from dacv._results.values.result import ResultValues

#: A band of fewer rows shows little but noise.
_LEAST_ROWS = 15


def _gini(result: ResultValues) -> str:
    """Only for counts and amounts. Classes have the AUC, and a linear model's zero is arbitrary."""
    if not result._family.has_log_link:
        return ""
    try:
        found = measure(result, "gini")
    except InputError:  # the future may hold only zeros
        return ""
    amount = "exposure" if Rates.of(result).has_exposure else "weight"
    return markup.paragraph(
        f"The Gini index is {found.value:.3f} ± {rough(found.se)} (standard "
        f"error{result._left_out.over_draws()}). It measures how well the predictions put the rows "
        "in order: a random order scores 0, and higher is better. It is twice the area between the "
        f"diagonal and the Lorenz curve of the response against the {amount}, and is not rescaled."
    )


def against_observed(result: ResultValues) -> str:
    title, bars = "Predicted against observed", f"one standard error{result._left_out.over_draws()}"
    caption = f"A well-calibrated model follows the dotted line. Bars are {bars}."
    if lacks_rates(result):
        caption += (
            " This result was stored without its exposures, so rates are not available, and "
            "nor are the lift chart and the Gini index. Fit the model again to see them."
        )
    calibration = figure(partial(rate_plots.calibration, result), caption)
    if result._predicted.across or lacks_rates(result):
        return section(title, grid(calibration))
    count = min(max(result.n_rows // _LEAST_ROWS, 3), BANDS)
    caption = (
        "The rows are cut into bands, from the lowest predictions to the highest. The more "
        "steeply the observed points climb, the better the model tells rows apart."
    )
    lift = figure(partial(rate_plots.lift, result, bands=count), caption)
    return section(title, _gini(result), grid(lift, calibration))
