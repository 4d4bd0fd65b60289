"""``python -m jaxsurvey`` is the ``jaxsurvey`` command."""

from jaxsurvey.cli.main import main

if __name__ == "__main__":
    main()
