"""python -m xrake."""

from xrake.cli.main import main

if __name__ == "__main__":
    main(prog_name="xrake")
