"""`python -m torchspde`."""

from ._app.main import main

if __name__ == "__main__":
    main()
