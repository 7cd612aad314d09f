"""scikit-learn estimators that tune by leave-one-out, and leave-one-out for fitted models."""

from dacv._errors import require as _require

_require("sklearn", "sklearn", "dacv.sklearn")

from dacv._sklearn.estimators import (  # noqa: E402
    ElasticNetLOO,
    LogisticRegressionLOO,
    PoissonRegressorLOO,
    RidgeLOO,
)
from dacv._sklearn.fitted import loo  # noqa: E402

__all__ = ["ElasticNetLOO", "LogisticRegressionLOO", "PoissonRegressorLOO", "RidgeLOO", "loo"]

# Pickles then name this module, which will always be here.
for _name in __all__:
    globals()[_name].__module__ = __name__
