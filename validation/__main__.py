"""Measure every claim, and rewrite docs/validation.md: python -m validation"""

import sys
from pathlib import Path

from examples import chaos_share
from validation import claims

DOCS = Path(__file__).parent.parent / "docs"
PAGE = """\
# Validation

`make validate` writes this page; do not edit it by hand. It sets each
claim of V. Madhok, *Efficient Simulations of Individual Based Models for Adaptive Dynamics and the
Canonical Equation*, and a few that follow from it, beside what ad-mesa measures. Settings are the
gallery's defaults unless given, and ± is one standard error. The folder `validation` holds each
method and the test behind its verdict. [Which algorithm to trust](algorithms.md) draws the
conclusions.

| Claim | Measured | Verdict |
|---|---|---|
{rows}

![The share of chaotic systems against the number of traits](images/chaos-share.png)

Bars are 95% intervals. `examples/chaos_share.py` holds the test for chaos.
"""

findings = []
for measure in claims.MEASUREMENTS:
    print(f"Measuring: {measure.__name__}", file=sys.stderr)
    findings += measure()
print("Measuring: chaos", file=sys.stderr)
shares = chaos_share.shares()
chaos_share.draw(shares, str(DOCS / "images" / "chaos-share.png"))
rows = [
    f"| {claim} | {measured} | {'holds' if holds else '**fails**'} |"
    for claim, measured, holds in [*findings, *claims.chaos(shares)]
]
(DOCS / "validation.md").write_text(PAGE.format(rows="\n".join(rows)), encoding="utf-8")
