"""The methods of a result that tabulate its model."""

from typing import Any

from dacv._results.values.coefficients import coefficient_frame
from dacv._results.values.effects import effect_frame, term_frame
from dacv._results.values.result import ResultValues


class ModelTables(ResultValues):
    """A part of `Result`."""

    def coefficients(self, base: Any = None) -> Any:
        """Tabulate the model that was fitted to all the rows, apart from its ``intercept``.

        Parameters
        ----------
        base : "heaviest" or dict, optional
            Makes a rating table, in which one level of a factor has a coefficient of 0 and a ratio
            of 1, and the other levels are measured from it. "heaviest" takes the level of most
            weight or exposure in every factor, and a dict gives the level by its column. Every
            level is then listed, and the intercept that goes with them is ``attrs["intercept"]``.

        Returns
        -------
        pandas.DataFrame
            Indexed by feature, and then by any class or response. ``coef`` is on the scale of X
            as it was given, and ``standardized`` is for one weighted standard deviation of the
            column (NaN in a result that was stored without it). Except for the gaussian family,
            ``ratio`` is ``exp(coef)``: what one unit multiplies the mean by, or the odds. With
            many classes, the odds of one against another change by the quotient of their ratios.
            With ``l1_ratio``, only the chosen columns are listed.

            With standard errors, ``se`` is that of ``coef``, and ``lower`` and ``upper`` are the
            ends of its 95% interval. They are NaN for a column that has none. ``ratio_lower`` and
            ``ratio_upper`` are those ends for ``ratio``. The columns of a smooth have no ratio, as
            only their sum means anything: see :meth:`effect`. With factors or
            terms, ``term`` names the one that a feature belongs to, ``level`` is spelled as in the
            data, and ``weight`` is that of the level's rows, times any exposure.

        Notes
        -----
        There are no p-values. A penalty pulls a coefficient towards zero on purpose, and its
        interval covers on average over such coefficients, which is not what a test needs.
        """
        return coefficient_frame(self, base)

    def terms(self) -> Any:
        """Tabulate the terms of a formula, or the blocks.

        Returns
        -------
        pandas.DataFrame
            Indexed by term. ``columns`` counts its features, ``penalties`` is a dict of its own
            entries of ``lam``, and ``effective_df`` is its effective number of parameters. On a
            sketch that is an estimate, within about a quarter of its square root.

        Raises
        ------
        InputError
            If the model was fitted without ``formula`` or ``blocks``.
        """
        return term_frame(self)

    def effect(self, term: Any, at: Any = None) -> Any:
        """Tabulate what one term adds to the linear predictor.

        Parameters
        ----------
        term : str or label
            As :meth:`terms` names it, such as "s(age)" or "re(postcode)", or as the formula has it.
        at : array-like or dict, optional
            The values along a curve at which to give it, or those of each column of a surface.
            Their ``weight`` is NaN.

        Returns
        -------
        pandas.DataFrame
            A row for each level, and for each of up to 100 values along a column of numbers. The
            first columns hold those, under their own names, and then any class or response.
            ``effect`` is zero at a base level, and averages zero over a smooth of one column.
            ``weight`` is that of the rows there, times any exposure. For a slope by level, a
            product of numbers, a ridge and a block, ``effect`` is the coefficient. With standard
            errors, ``se`` is that of each effect, and ``lower`` and ``upper`` are the ends of its
            95% interval.

        Raises
        ------
        InputError
            If the model has no such term.
        """
        return effect_frame(self, term, at)
