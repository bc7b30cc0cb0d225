"""`python -m ad_mesa`: the same as `ad-mesa`."""

from ad_mesa.cli import main

if __name__ == "__main__":
    main()
