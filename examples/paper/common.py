"""The arguments and the figure files that the experiments share."""

import argparse
from pathlib import Path

from matplotlib import pyplot


def arguments(docstring, **positional):
    """Read --small, --out and the `positional` arguments, given as name=help."""
    parser = argparse.ArgumentParser(description=docstring, formatter_class=argparse.RawTextHelpFormatter)
    for name, meaning in positional.items():
        parser.add_argument(name, metavar=name.upper(), help=meaning)
    parser.add_argument("--small", action="store_true", help="a quick run, with rougher numbers")
    parser.add_argument("--out", type=Path, default=Path(), metavar="DIR", help="where the figures go")
    parsed = parser.parse_args()
    parsed.out.mkdir(parents=True, exist_ok=True)
    return parsed


def panels(columns, rows=1, height=3.4, **options):
    return pyplot.subplots(rows, columns, figsize=(10, height * rows), layout="constrained", **options)


def save(figure, options, name):
    path = options.out / f"paper_{name}.png"
    figure.savefig(path, dpi=50 if options.small else 85, bbox_inches="tight")
    pyplot.close(figure)
    print(f"Wrote {path}")


def show(title, table):
    print(f"{title}\n{table.to_string(float_format='{:.3g}'.format)}\n")
