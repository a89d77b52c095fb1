"""``python -m niff_toolbox`` is the ``niff`` command."""

from .cli.app import main

if __name__ == "__main__":
    main()
