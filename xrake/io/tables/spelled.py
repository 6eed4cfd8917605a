"""Values as the fields of a text file, in bulk."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xrake.core.arrays import Array
from xrake.io.tables.cells import Words, joined
from xrake.io.tables.formulas import FORMULA

_EXACT_INTEGERS = 2**53


def numbers(values: Array, decimal: str = ".", after_whole: str = "") -> Words:
    """Write numbers with all their digits, NaN as nothing, and whole ones with no mark but `after_whole`."""
    values = np.ravel(values).astype(float, copy=False)
    words = pa.array(values, from_pandas=True).cast(pa.large_string())
    with np.errstate(invalid="ignore"):
        is_whole = (values == np.rint(values)) & (np.abs(values) < _EXACT_INTEGERS)
    if is_whole.any():
        whole = pa.array(np.where(is_whole, values, 0).astype(np.int64)).cast(pa.large_string())
        words = pc.if_else(is_whole, joined([whole, after_whole]), words)
    words = words.fill_null("") if words.null_count else words
    return words if decimal == "." else pc.replace_substring(words, ".", decimal)


def quoted(words: Words, where: pa.Array | None = None) -> Words:
    wrapped = joined(['"', pc.replace_substring(words, '"', '""'), '"'])
    return wrapped if where is None else pc.if_else(where, wrapped, words)


def needing_quotes(words: Words, delimiter: str) -> pa.Array:
    return pc.or_(pc.match_substring(words, delimiter), pc.match_substring_regex(words, '["\r\n]'))


def escaped(words: Words) -> Words:
    """Keep a spreadsheet from running text. A negative number and a dash are safe."""
    is_formula = pc.and_not(
        pc.match_substring_regex(words, f"^{FORMULA.pattern}"),
        pc.match_substring_regex(words, r"^-+$|^-[\d.,]+(e[-+]?\d+)?$"),
    )
    return pc.if_else(is_formula, joined(["'", words]), words)
