"""`python -m phasemend`."""

from phasemend.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
