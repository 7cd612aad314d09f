"""What a formula asks for, before any data has been seen."""

from dataclasses import dataclass, field

from dacv._errors import InputError

#: The name that stands for all the columns that are left.
REST = "."
#: What may be applied to a column of numbers, and the values that each accepts.
FUNCTIONS = {"log": "above 0", "log1p": "above -1", "sqrt": "of 0 or more"}


@dataclass(frozen=True)
class Variable:
    """A column, perhaps under one of `FUNCTIONS`, or under C, which makes it a factor."""

    column: str
    function: str = ""
    base: str | None = field(default=None, compare=False)

    def __str__(self) -> str:
        return f"{self.function}({self.column})" if self.function else self.column


@dataclass(frozen=True)
class Term:
    """Its variables are multiplied, except in a ridge, where they stand side by side."""

    #: "plain", "s", "te", "ti", "re" or "ridge".
    kind: str
    variables: tuple[Variable, ...]
    #: The factors of a random effect, or the one that a smooth varies by.
    factors: tuple[str, ...] = ()
    #: For each variable of a smooth.
    sizes: tuple[int | None, ...] = ()
    periods: tuple[float | None, ...] = ()

    @property
    def is_smooth(self) -> bool:
        return self.kind in ("s", "te", "ti")

    @property
    def arguments(self) -> str:
        names = [str(variable) for variable in self.variables]
        if self.kind == "re":
            return "|".join([*names, ":".join(self.factors)])
        return ", ".join(names + [f"by={name}" for name in self.factors])

    @property
    def name(self) -> str:
        if self.kind == "plain":
            return ":".join(map(str, self.variables))
        return f"{self.kind}({self.arguments})"

    @property
    def columns(self) -> list[str]:
        return [*(each.column for each in self.variables if each.column != REST), *self.factors]

    @property
    def identity(self) -> object:
        """Equal for two spellings of one term."""
        return frozenset(self.variables) if self.kind == "plain" else self.name

    def refusal(self, problem: str) -> InputError:
        return InputError(f"In the formula's term {self.name}, {problem}")


@dataclass(frozen=True)
class Formula:
    """Its terms are in the order in which they were written."""

    text: str
    #: The text from the tilde on.
    right_side: str
    #: The columns to the left of the tilde.
    responses: tuple[str, ...]
    terms: tuple[Term, ...]
    #: Those that a minus sign takes away, which matters to the columns that are left.
    removed: tuple[Term, ...]
    has_intercept: bool
    #: The column that is the "offset", and the one whose logarithm is, which is the "exposure".
    offsets: dict[str, str]

    @property
    def takes_the_rest(self) -> bool:
        return any(each.column == REST for term in self.terms for each in term.variables)

    @property
    def columns(self) -> dict[str, Term]:
        """Each column that is named, with the first term that uses it."""
        return {name: term for term in reversed(self.terms) for name in term.columns}

    @property
    def codings(self) -> dict[str, Term]:
        """The columns for which a factor of two levels is not the same as a 0 and a 1."""
        terms = (t for t in self.terms if t.variables[1:] or not self.has_intercept)
        return {name: term for term in terms if term.kind == "plain" for name in term.columns}

    @property
    def factors(self) -> list[str]:
        """The columns that it asks to have taken as levels, whatever they hold."""
        marked = (v.column for term in self.terms for v in term.variables if v.function == "C")
        return [*marked, *(name for term in self.terms for name in term.factors)]

    @property
    def left_out(self) -> dict[str, Term]:
        """The columns that are only named to be taken away."""
        named = {name: term for term in self.removed for name in term.columns}
        return {name: term for name, term in named.items() if name not in self.columns}
