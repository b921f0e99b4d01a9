"""`nfsense check`"""

import click
from tqdm import tqdm

from gadgets.cli.console import printable
from gadgets.cli.options import with_inputs, with_settings
from gadgets.cli.progress import Progress
from gadgets.hosts.replay import Inputs, with_late_readouts
from gadgets.settings import Settings
from gadgets.stages.model import Context
from gadgets.stages.model.solvers import LocalSolvers
from gadgets.stages.trials import TrialImage
from gadgets.tools.check import report, search, take_trial_slice

_FORMAT = "Checking: {n} trials, {elapsed}"


@click.command("check")
@with_inputs
@with_settings
def command(inputs: Inputs, settings: Settings) -> int:
    """Look for a wrong sign, axis, unit or delay.

    Exits with 0 if the present settings explain one slice best. Otherwise it exits with 1, and
    prints the options to add.
    """
    LocalSolvers().require(settings)

    def read(settings: Settings) -> TrialImage:
        with inputs.open_scan(settings) as raw, Progress() as progress:
            return take_trial_slice(
                raw.header, raw.messages, settings, inputs.with_maps(Context(observer=progress), settings)
            )

    trial_slice = with_late_readouts(read, settings, inputs.scan, inputs.prescan)
    with tqdm(bar_format=_FORMAT, delay=0.3, miniters=0, leave=False, disable=None) as counter:
        findings = search(trial_slice, settings, counter.update)
    for line in report(findings):
        click.echo(printable(line))
    return 1 if findings.to_add else 0
