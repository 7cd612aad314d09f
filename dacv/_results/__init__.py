"""Results: `values`, then their `storage`, `scoring` and `display`, with the public classes on top.

Each of the four imports only those before it.
"""

import sys

from dacv._results.values import audit, columns, left_out, record

# Earlier pickles look for these modules here.
for _module in (audit, columns, left_out, record):
    sys.modules[_module.__name__.replace(".values.", ".")] = _module
