"""`python -m jaxfilter`."""

from jaxfilter.cli import main

if __name__ == "__main__":
    main()
