"""`--camera`"""

import click

from gadgets.cli.options import FILE

with_camera = click.option(
    "--camera",
    type=FILE,
    metavar="PATH",
    help="A Skope scan to take the field terms from: a file of it, or its folder.",
)
