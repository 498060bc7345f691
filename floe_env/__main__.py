"""``python -m floe_env``, which is the ``floe`` command."""

import sys

from floe_env.errors import FloeError
from floe_env.runtime.imports import resolve

if __name__ == "__main__":
    try:
        main = resolve("cli:main")
    except FloeError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    main()
