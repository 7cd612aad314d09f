"""A formula's terms for the columns that some data has: which are factors, and what is left."""

from dataclasses import dataclass, replace

from dacv._data.formulas.formula import FUNCTIONS, REST, Formula, Term, Variable
from dacv._data.names import listed
from dacv._data.selections import Features
from dacv._errors import InputError


@dataclass(frozen=True)
class Recipe:
    """For one piece of a design."""

    term: Term
    numbers: tuple[Variable, ...] = ()
    factors: tuple[Variable, ...] = ()
    #: For each factor: whether its base level has no column.
    has_base: tuple[bool, ...] = ()
    #: Whether the first cell has none, because all the cells add up to the intercept.
    skips_first: bool = False
    copied: tuple[str, ...] = ()


def unknown_column(term: Term, column: str, known: list[str]) -> InputError:
    return term.refusal(f"there is no column {column!r}. The columns are {listed(known)}.")


class _Resolver:
    def __init__(self, formula: Formula, features: Features, has_intercept: bool) -> None:
        self._formula, self._features, self._has_constant = formula, features, has_intercept
        self._earlier: set[frozenset[Variable]] = set()

    def _spelled(self, term: Term, variable: Variable) -> list[Variable]:
        """As X spells it. A column of lists gives one for each of their entries."""
        features = self._features
        if (name := features.spelling(variable.column)) is None:
            raise unknown_column(term, variable.column, list(features.variables))
        if name in features.encoded:
            if variable.function in FUNCTIONS:
                raise term.refusal(f"{name!r} holds text or categories, and not numbers.")
            return [replace(variable, column=name, function="C")]
        return [replace(variable, column=features.names[i]) for i in features.select(name, "")]

    def _single(self, term: Term, variable: Variable) -> Variable:
        first, *others = self._spelled(term, variable)
        if others:
            raise term.refusal(
                f"{variable.column!r} holds lists. Name one entry: `{first.column}`."
            )
        return first

    def _rest(self, term: Term) -> list[Variable]:
        """The columns that are left. A plain term leaves its own for a dot, as in R."""
        taken = set()
        for other in (*self._formula.terms, *self._formula.removed):
            is_soft = term.kind == other.kind == "plain" and other in self._formula.terms
            is_soft &= all(each.function != "C" for each in other.variables)
            if other in self._formula.removed and len(other.variables) > 1:
                continue
            for name in [] if is_soft else other.columns:
                if self._features.spelling(name) or other not in self._formula.removed:
                    taken |= {each.column for each in self._spelled(other, Variable(name))}
        return [Variable(name) for name in self._features.variables if name not in taken]

    def terms(self) -> list[Term]:
        """With a term for each column that a dot or a column of lists stands for."""
        if sum(v.column == REST for term in self._formula.terms for v in term.variables) > 1:
            raise InputError("The formula has two dots, and each takes all that is left. Keep one.")
        found: dict[object, Term] = {}
        for term in self._formula.terms:
            each = [term]
            if term.name == REST:
                each = [Term("plain", (variable,)) for variable in self._rest(term)]
            elif term.kind == "plain" and len(term.variables) == 1:
                entries = self._spelled(term, term.variables[0])
                each = [Term("plain", (entry,)) for entry in entries] if entries[1:] else each
            for one in each:
                found.setdefault(self._key(one) if one.kind == "plain" else one.name, one)
        return list(found.values())

    def _key(self, term: Term) -> frozenset[Variable]:
        return frozenset(self._single(term, variable) for variable in term.variables)

    def recipes(self, term: Term) -> list[Recipe]:
        if term.kind == "ridge":
            return self._ridge(term)
        variables = [self._single(term, variable) for variable in term.variables]
        if term.kind == "plain":
            return [self._plain(term, variables)]
        for each in (each for each in variables if each.function == "C"):
            factor = f"{each.column} or (1|{each.column})"
            if term.kind == "re":
                factor = f"(1|{':'.join([*term.factors, each.column])})"
            raise term.refusal(
                f"{each.column!r} holds text, categories or dates, and not numbers. For a factor, "
                f"write {factor}. Turn dates into numbers, such as days since a start."
            )
        factors = tuple(self._single(term, Variable(name, "C")) for name in term.factors)
        return [Recipe(term, tuple(variables), factors, (False,) * len(factors))]

    def _plain(self, term: Term, variables: list[Variable]) -> Recipe:
        """As in R, a factor has a base level if the model holds the term without that factor."""
        factors, whole = [each for each in variables if each.function == "C"], frozenset(variables)
        has_base = tuple(
            whole - {each} in self._earlier if len(whole) > 1 else self._has_constant
            for each in factors
        )
        is_constant = len(factors) == len(variables) and not any(has_base)
        skips_first = is_constant and self._has_constant
        self._has_constant |= is_constant
        self._earlier.add(whole)
        numbers = tuple(each for each in variables if each.function != "C")
        return Recipe(term, numbers, tuple(factors), has_base, skips_first)

    def _ridge(self, term: Term) -> list[Recipe]:
        named = [self._rest(term) if each.column == REST else [each] for each in term.variables]
        variables = dict.fromkeys(
            v for some in named for one in some for v in self._spelled(term, one)
        )
        if not variables:
            raise term.refusal("no columns are left. Remove the term.")
        copied = tuple(each.column for each in variables if not each.function)
        return [Recipe(term, copied=copied)] * bool(copied) + [
            Recipe(term, (), (each,), (False,)) if each.function == "C" else Recipe(term, (each,))
            for each in variables
            if each.function
        ]


def resolve(formula: Formula, features: Features, has_intercept: bool) -> list[Recipe]:
    """In the order of the terms."""
    if not features.names:
        raise InputError(
            "A formula needs columns that have names, and those of X have none. Pass a table."
        )
    resolver = _Resolver(formula, features, has_intercept)
    terms = resolver.terms()
    if not terms:
        raise InputError(f"The formula {formula.text!r} leaves no columns. Name some.")
    by_degree = sorted(range(len(terms)), key=lambda at: len(terms[at].variables))
    found = {at: resolver.recipes(terms[at]) for at in by_degree}
    return [recipe for at in range(len(terms)) for recipe in found[at]]
