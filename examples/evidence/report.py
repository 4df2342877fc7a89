"""How the examples hand in their results."""

import sys
from pathlib import Path


def save(figure, name):
    """Write a picture to the folder named on the command line, or to output/."""
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=100)


def table(header, rows):
    """Print a Markdown table."""
    print(f"\n| {' | '.join(map(str, header))} |\n" + "|---" * len(header) + "|")
    for row in rows:
        print(f"| {' | '.join(f'{c:.3g}' if isinstance(c, float) else str(c) for c in row)} |")
