"""The `hpcstoch` command, and `python -m hpcstoch`."""

import sys

from hpcstoch import InputError, _require_posix


def main() -> None:
    try:
        _require_posix()
    except InputError as error:
        print(f"hpcstoch: error: {error}", file=sys.stderr)
        sys.exit(2)
    from hpcstoch import cli

    cli.main()


if __name__ == "__main__":
    main()
