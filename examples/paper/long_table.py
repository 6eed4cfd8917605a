"""Supplement 4: a problem stated as a long table, with the columns `value` and `weights`.

The label 0 is an aggregate. A weight of 0 marks a missing cell, and `inf` a constraint. There is no
figure: --out gets the raked table as CSV, and --small changes nothing.
"""

import numpy as np
import pandas as pd
from common import arguments

import xrake

options = arguments(__doc__)
table = pd.DataFrame(
    [
        (1, 1, 12.0, 1),
        (1, 2, 30.0, 1),
        (2, 1, 21.0, 1),
        (2, 2, np.nan, 0),  # missing
        (1, 0, 45.0, np.inf),  # hard row totals
        (2, 0, 60.0, np.inf),
        (0, 1, 38.0, 5),  # a soft column total
    ],
    columns=["region", "product", "value", "weights"],
)

result = xrake.from_frame(table, dims=["region", "product"]).rake("value", weights="weights")
raked = result[["observed", "raked"]].to_dataframe()
print(raked.round(3).to_string())
path = options.out / "paper_long_table.csv"
raked.to_csv(path)
print(f"Wrote {path}")
