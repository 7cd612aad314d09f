"""How often the intervals for coefficients, effects and predictions hold the truth."""

import warnings

import dacv
from benchmarks.coverage import effects, predictions
from benchmarks.harness import parser, print_table

arguments = parser(__doc__)
arguments.add_argument("--draws", type=int, default=100, help="of each simulation")
options = arguments.parse_args()
warnings.simplefilter("ignore", dacv.DacvWarning)
print_table(predictions.rows(options.data))
if options.draws:
    print_table([effects.row(name, options.draws) for name in effects.SIMULATIONS])
