"""One thin module a command. Module ``name`` defines the function ``name``, whose docstring is its help."""
