"""Lets `accelerate launch -m flat_trl` start the command on several devices."""

from .cli import main

if __name__ == "__main__":
    main()
