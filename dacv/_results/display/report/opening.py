"""The report's first screen: what was predicted, how well, and how far to believe it."""

import math

from dacv._results.display import markup, summary, trust
from dacv._results.display.markup import escape
from dacv._results.display.plain import number, percent, rough, shortened
from dacv._results.display.report.parts import quiet
from dacv._results.scoring.confusion import confusion_matrix
from dacv._results.scoring.null_gain import gain_error
from dacv._results.values.predicted import ManyClasses, TwoClasses
from dacv._results.values.result import ResultValues

_FAMILIES = {"gaussian": "linear", "poisson": "Poisson", "tweedie": "Tweedie"}
_TRUST = {
    "exact": "The figure is exact: the model was refitted for every {piece}.",
    "certified": "The figure is certified: refitting the model for every {piece} would change it "
    "by less than its standard error.",
    "confirmed by audit": "The figure is an approximation, which refits for a sample of {piece}s "
    "have confirmed.",
    "not certified": "The figure is not certified: it may well be accurate, but nothing has yet "
    "shown that it is.",
    "corrected": "The figure is not certified: it is a quick estimate, {estimate}, corrected by "
    "short refits for a sample of {piece}s.",
    "uncertain": "The figure is an approximation, which refits for a sample of {piece}s could "
    "neither confirm nor refute.",
    "biased": "The quick estimate, {estimate}, proved to be off, so the figure here comes from "
    "refits for a sample of {piece}s.",
}


def _response(result: ResultValues) -> str | None:
    if result._predicted.across == ("target",):
        return f"{len(result._predicted.labels):,} responses"
    name = result._roles.get("target")
    return f"“{shortened(name, 80)}”" if name else None


def title(result: ResultValues) -> str:
    family, response = _FAMILIES.get(result.family, result.family), _response(result)
    return f"A {family.replace('_', ' ')} model" + (f" of {response}" if response else "")


def _finding(result: ResultValues) -> tuple[str, str, bool]:
    """The verdict, what supports it, and whether it is good news."""
    risk, null, loss = result.known_risk, result.null_risk, result._family.loss_name
    unseen = {"group": "new groups", "block": "later rows"}.get(result._left_out.draw, "new rows")
    if not math.isfinite(risk):
        return f"The model's {loss} on {unseen} is infinite.", "Do not use it as it is.", False
    if not null:
        return f"On {unseen}, expect a {loss} of about {risk:.3g}.", "", True
    share = 1 - risk / null
    if share <= 1e-6:
        how = f"{percent(-share)} higher than" if share < -1e-6 else "the same as"
        how = f"{rough(risk / null)} times" if share < -1 else how
        return (
            f"The model predicts {unseen} no better than a baseline with no features.",
            f"Its {loss} is {how} the baseline's.",
            False,
        )
    support = f"It explains {percent(share)} of the baseline's {loss}."
    # Rows that are hard for the model are hard for the baseline too, which pairing allows for.
    paired = gain_error(result)
    if paired is not None:
        support += f" That is a gain of {null - risk:.3g} ± {rough(paired)} (standard error)."
    if null - risk > result._left_out.margin * (result.known_risk_se if paired is None else paired):
        return (
            f"The model predicts {unseen} better than a baseline with no features.",
            support,
            True,
        )
    doubt = "That gain is not large beside its standard error, so it may be luck."
    if paired is None:
        doubt = "The result does not hold enough to tell whether that gain is more than luck."
    return (
        f"The model may predict {unseen} better than a baseline with no features.",
        f"{support} {doubt}",
        False,
    )


def _tile(label: str, value: str, note: str) -> str:
    return (
        f"<div><span>{escape(label)}</span><b>{escape(value)}</b><span>{escape(note)}</span></div>"
    )


def _tiles(result: ResultValues) -> str:
    risk, null, loss = result.known_risk, result.null_risk, result._family.loss_name
    error = f"± {rough(result.known_risk_se)} (standard error{result._left_out.over_draws()})"
    tiles = _tile(loss.capitalize(), number(risk), error * math.isfinite(result.known_risk_se))
    if null:
        tiles += _tile("Baseline", number(null), f"null model: {summary.null_model(result)}")
    if null and math.isfinite(risk):
        share = percent(1 - risk / null) if risk < 2 * null else "none"
        tiles += _tile("Explained", share, f"of the baseline's {loss}")
    if isinstance(result._predicted, TwoClasses | ManyClasses):
        matrix = confusion_matrix(result._rows, result._predicted)
        right, commonest = (share / matrix.sum() for share in (matrix.trace(), matrix.sum(1).max()))
        note = f"the commonest label alone gets {percent(commonest)}"
        tiles += _tile("Labels predicted right", percent(right), note)
    return f'<div class="tiles">{tiles}</div>'


def opening(result: ResultValues) -> str:
    left_out, standing = result._left_out, trust.standing(result)
    verdict, support, is_good = _finding(result)
    is_corrected = standing == "not certified" and result._known.source
    belief = _TRUST["corrected" if is_corrected else standing]
    belief = belief.format(piece=left_out.piece, estimate=number(result.risk))
    if result.warnings:
        belief += " Read the warnings below before you rely on it."
    is_good = is_good and standing not in ("not certified", "uncertain") and not result.warnings
    tested = (
        f"Each row was predicted by a model fitted {left_out.training_rows}, so the figures are "
        f"for rows that the model had not seen. The {result._family.loss_name} measures how far "
        "predictions fall from what was observed, so lower is better. Its mean is called the risk."
    )
    if left_out.kind != "future":
        tested += f" The figures hold only if the {left_out.draw}s are independent of each other."
    facts = markup.fact_table(summary.subject(result, with_single_rows=True))
    source = [summary.headline(result), result._record.source]
    return (
        f"<h1>{escape(title(result))}</h1>{quiet(' · '.join(filter(None, source)))}"
        f'<div class="verdict {"good" if is_good else "doubtful"}"><strong>{escape(verdict)}'
        f"</strong>{markup.paragraph(f'{support} {belief}'.strip())}</div>"
        f"{_tiles(result)}{markup.warnings(result.warnings)}{markup.paragraph(tested)}"
        + f'<div class="scroll facts">{facts}</div>'
        + "".join(map(markup.paragraph, summary.caveats(result)))
    )
