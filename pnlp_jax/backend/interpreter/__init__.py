"""Run a jaxpr on NumPy, so that it need not wait for XLA.

`translate` turns the jaxpr into a `Graph` of NumPy calls, by the rules of `entrywise`, `arrays`,
`indexing`, `matrices` and `keys`, and `source` writes that as one Python function. Only the host's
arithmetic is stated here: every numerical method comes from the jaxpr.
"""

from .graph import Meter, OverBudget
from .translate import Interpreted

__all__ = ["Interpreted", "Meter", "OverBudget"]
