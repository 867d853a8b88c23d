"""`python -m sitr` is the `sitr` command."""

from sitr.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
