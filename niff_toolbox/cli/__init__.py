"""The ``niff`` command. ``app``, ``arguments`` and ``terminal`` import nothing heavy, so that help comes at once."""
