"""`python -m hpcstoch` is the `hpcstoch` command."""

from hpcstoch.cli import main

if __name__ == "__main__":
    main()
