"""Reproduce the paper: print the tables, and write the plots."""

import warnings
from pathlib import Path

import dacv
from benchmarks.harness import parser
from benchmarks.paper import real, synthetic

EXPERIMENTS = {
    "dimension": synthetic.dimension,
    "bounds": synthetic.bounds,
    "omega": synthetic.omega,
    "neumann": synthetic.neumann,
    "real": real.real,
}

if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    arguments.add_argument("--plots", type=Path, default=Path("docs/images"))
    options = arguments.parse_args()
    warnings.simplefilter("ignore", dacv.DacvWarning)  # poor settings are part of the point
    for name in options.only:
        figure = EXPERIMENTS[name](options.data) if name == "real" else EXPERIMENTS[name]()
        figure.savefig(options.plots / f"paper-{name}.png", dpi=90)
