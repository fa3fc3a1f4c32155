"""The tolerances that depend on the precision, with their reasons. All are relative: see `scaling`.

The parameters of a single method stand at the top of its file.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp


@dataclasses.dataclass(frozen=True)
class Tolerances:
    """Powers of the machine epsilon; the values in brackets are those for float64."""

    eps: float

    @classmethod
    def of(cls, dtype: Any) -> "Tolerances":
        return cls(float(jnp.finfo(dtype).eps))

    @property
    def is_double(self) -> bool:
        return self.eps < 1e-10

    @property
    def residual(self) -> float:
        """The KKT residual that a solution must reach [4e-10]."""
        return self.eps**0.6 if self.is_double else 100 * self.eps

    @property
    def rounding(self) -> float:
        """A step or a violation below this is rounding, amplified by the model [2e-12]."""
        return self.eps**0.75

    @property
    def weak_multiplier(self) -> float:
        """A multiplier that moves the residual by less than this counts as zero [1e-10]."""
        return self.residual / 4

    @property
    def flat(self) -> float:
        """A curvature that cannot be told from zero at all [2e-15]."""
        return 10 * self.eps

    @property
    def lightest(self) -> float:
        """A variable's own curvature counts as none below this share of the whole [3e-20]."""
        return self.eps**1.25

    @property
    def curvature(self) -> float:
        """A curvature whose sign can be trusted at a converged point [2e-12]."""
        return self.eps**0.75

    @property
    def active_row_weight(self) -> float:
        """The weight of an active row in an orthogonal factorisation [5e11].

        It is finite so that redundant rows do no harm, and below 1/eps so that one step of
        refinement recovers the multipliers.
        """
        return self.eps**-0.75

    @property
    def dual_regularisation(self) -> float:
        """The dual diagonal of an active row in a factorisation without pivoting [9e-8].

        The factor errs by this in the rows, and by eps over it in the Hessian.
        """
        return self.eps**0.45

    @property
    def least_softness(self) -> float:
        """The share of that to which it may fall. The Hessian then keeps two digits [3e-6]."""
        return self.eps**0.35

    @property
    def pivot_guard(self) -> float:
        """The rounding of a pivot, as a share of its diagonal entry [2e-15]."""
        return 8 * self.eps

    @property
    def least_shift(self) -> float:
        """With this shift of the Hessian, rounding moves x little along a flat valley [2e-12]."""
        return self.eps**0.75

    @property
    def strict_curvature(self) -> float:
        """The least curvature that proves a minimiser strict [1e-11]."""
        return 8 * self.curvature

    @property
    def noise(self) -> float:
        """The rounding error of a sum, as a share of its terms [4e-15]."""
        return 16 * self.eps

    @property
    def last_digits(self) -> float:
        """The error of a variable that is as good as its last digits allow [4e-16]."""
        return 2 * self.eps

    @property
    def disagreement(self) -> float:
        """How far the rounding of their data may part rows that meet in one point [7e-12].

        In float32 there are no digits to spare: a row that truly passes by may be as near.
        """
        return 4 * self.rounding if self.is_double else self.noise / 2

    @property
    def far_origin(self) -> float:
        """A variable so many times larger than its reach is measured by that reach [90]."""
        return self.eps**-0.125

    @property
    def amplified_noise(self) -> float:
        """The same after a solve, or a long chain of operations [2e-14]."""
        return 100 * self.eps

    @property
    def least_barrier(self) -> float:
        """At this barrier, each slack or its multiplier is below `residual` [2e-23]."""
        return self.residual**2 * self.term_floor

    @property
    def step_accuracy(self) -> float:
        """The relative residual to which a Newton system is solved [5e-7]."""
        return self.eps**0.4

    @property
    def singular_residual(self) -> float:
        """A linear system whose relative residual stays above this is singular [2e-5]."""
        return self.eps**0.3

    @property
    def last_step(self) -> float:
        """After a step this short, Newton's method has only rounding left to remove [1e-8]."""
        return self.eps**0.5

    @property
    def short_step(self) -> float:
        """Once the residual is rounding error, a step this short shows convergence [1e-4]."""
        return self.eps**0.25

    @property
    def term_floor(self) -> float:
        """The least scale of an entry of the gradient, as a share of the largest [1e-4]."""
        return self.eps**0.25

    @property
    def noise_length(self) -> float:
        """A length below this is the rounding error of a zero, not a scale [1e-11]."""
        return 1e-11 if self.is_double else 1e-5

    @property
    def divergence(self) -> float:
        """A ratio beyond all ordinary ones, whose square does not overflow."""
        return 1e20 if self.is_double else 1e12
