"""The sparse maps between the entries of a system and those of its reduction."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import scipy.sparse as sp

from xrake.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Maps:
    """K as `before`, L as `after`, and E as `direct`, in the derivative E + L J K.

    They act on the entries of a whole batch laid flat, with the problem running fastest. So the system may have
    `batch` problems where its reduction has `inner_batch`. `cause` is the argument that called for them.
    """

    before: sp.sparray
    after: sp.sparray
    batch: int
    inner_batch: int
    cause: str
    direct: sp.sparray | None = None

    @property
    def T(self) -> Maps:
        """The maps of the transpose."""
        direct = None if self.direct is None else self.direct.T
        return Maps(self.after.T, self.before.T, self.batch, self.inner_batch, self.cause, direct)

    def around(self, inner: Maps) -> Maps:
        """Join these maps with those of the next reduction."""
        direct = self.direct
        if inner.direct is not None:
            passed = self.after @ inner.direct @ self.before
            direct = passed if direct is None else direct + passed
        before = inner.before @ self.before
        return Maps(before, self.after @ inner.after, self.batch, inner.inner_batch, inner.cause, direct)

    def apply(self, inner: Callable[[Array], Array], change: Array) -> Array:
        """Compute (E + L J K) `change`, where `inner` applies J."""
        sides = change.shape[2]
        flat = change.reshape(-1, sides)
        moved = inner((self.before @ flat).reshape(-1, self.inner_batch, sides))
        out = self.after @ moved.reshape(-1, sides)
        if self.direct is not None:
            out += self.direct @ flat
        return out.reshape(change.shape)


def for_each_problem(matrix: sp.sparray, batch: int) -> sp.csr_array:
    """Repeat a matrix for the flat entries of a batch."""
    return sp.csr_array(matrix if batch == 1 else sp.kron(matrix, sp.eye_array(batch), format="csr"))
