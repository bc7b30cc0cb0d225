"""With no arguments, Figure 1; otherwise the same as the `ad-mesa` command."""

import sys

from ad_mesa.cli import main

if __name__ == "__main__":
    main(sys.argv[1:] or ["figure", "1"])
