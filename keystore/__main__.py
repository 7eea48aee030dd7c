"""`python -m keystore`."""

from keystore._cli import main

if __name__ == "__main__":
    main(prog_name="keystore")
