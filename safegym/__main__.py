"""`python -m safegym`."""

from safegym.cli import main

if __name__ == "__main__":
    main()
