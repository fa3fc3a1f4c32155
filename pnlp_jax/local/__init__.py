"""One local minimiser, and its derivatives.

Three methods, from the cheapest to the most robust. `certificate` decides success for all.

- `corrector`: Newton's method from a good guess, with one factor for several `chord` steps.
- `central_path`: Mehrotra's method, which finds a working set for the corrector.
- `minimise`: the full solver, an interior-point method (`barrier`) and then `polish`.

Each runs on one point, or on many in lockstep: the lanes, which are the last axis of its arrays.
"""
