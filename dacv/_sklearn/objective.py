"""What a model that was fitted elsewhere minimised, in dacv's terms."""

from dataclasses import dataclass
from typing import Any

from dacv._errors import InputError


@dataclass(frozen=True)
class Objective:
    """The penalty is `alpha` times that of `dacv.loo`, on the summed loss or else on the mean."""

    #: Keywords of `dacv.loo`: the family, its shape, and what else defines the penalty.
    model: dict[str, Any]
    alpha: float
    is_on_sum: bool = False
    #: Whether the model chose `alpha` from its own rows.
    is_tuned: bool = False

    def lam(self, total_weight: float) -> float:
        # Weights that are all zero are refused later.
        return self.alpha / (total_weight or 1.0) if self.is_on_sum else self.alpha

    @property
    def power(self) -> float | None:
        """That of the mean in the variance, for a Tweedie family with the log link."""
        return {"poisson": 1.0, "gamma": 2.0}.get(self.model["family"], self.model.get("power"))


def cannot(model: Any, reason: str) -> InputError:
    return InputError(f"dacv cannot represent this {type(model).__name__}: {reason}.")


def with_l1(keywords: dict[str, Any], alpha: float, l1_ratio: Any) -> dict[str, Any]:
    """Without a penalty, its kind is of no account."""
    return keywords | ({"l1_ratio": float(l1_ratio)} if alpha and l1_ratio else {})


def tweedie_family(model: Any, power: float, link: str) -> dict[str, Any]:
    if power == 0 and link == "identity":
        return {"family": "gaussian"}
    if not (link == "log" and 1 <= power <= 2):
        raise cannot(
            model,
            f"it has Tweedie power {power:g} and the {link} link. Use power 0 (normal) with the "
            "identity link, or 1 (Poisson) to 2 (gamma) with the log link",
        )
    named = {1.0: "poisson", 2.0: "gamma"}.get(power)
    return {"family": named} if named else {"family": "tweedie", "power": power}
