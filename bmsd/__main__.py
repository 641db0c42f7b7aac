"""`python -m bmsd` is the `bmsd` command."""

from bmsd.cli.main import main

if __name__ == "__main__":
    main()
