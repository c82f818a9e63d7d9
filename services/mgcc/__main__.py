"""`python -m mgcc` is the `mgcc` command."""

from mgcc.cli.app import main

if __name__ == "__main__":
    main()
