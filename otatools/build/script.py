"""Writes the parts of the updater-script that file and block packages share.

Nothing is written until every check has passed. Every step can run again after a power cut, and a
step that fails aborts. Messages carry Android's error codes, so they can be searched for.
"""

from dataclasses import dataclass, field

from edify.build import Statement, call, comment, equals, not_, or_, render
from edify.parser import MAX_SCRIPT_SIZE
from edify.syntax import Node
from otatools.build.errors import BuildError
from otatools.build.hooks import ASSERTIONS, INSTALL_END, Hooks, read_extra_script
from otatools.build.job import Job
from otatools.build.metadata import write_metadata
from otatools.build.statements import format_volume, getprop, require
from otatools.build.target_files import UPDATER
from otatools.build.two_step import in_stages
from otatools.build.update_binary import read_updater
from updater.package.launcher import LAUNCHER
from updater.package.layout import UPDATE_BINARY, UPDATER_SCRIPT
from updater.package.zip_writer import ZipWriter


@dataclass
class Step:
    """Holds statements that take a share of the progress bar, in proportion to `weight`."""

    weight: int
    statements: list[Statement]


@dataclass
class ScriptPlan:
    opening: list[Statement] = field(default_factory=list)  # may mount, but must not write
    checks: list[Statement] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)
    closing: list[Statement] = field(default_factory=list)
    required_cache: int = 0
    running_fingerprint: Node = field(default_factory=lambda: getprop("ro.build.fingerprint"))

    def need_cache(self, size: int) -> None:
        self.required_cache = max(self.required_cache, size)


class ScriptWriter:
    """This is made before the long work, so that a mistake in the user's additions shows early."""

    def __init__(self, job: Job, writer: ZipWriter) -> None:
        self._job, self._writer = job, writer
        self._binary = _update_binary(job)
        hooks = Hooks(job, writer)
        self._assertions = hooks.statements(ASSERTIONS)
        self._additions = hooks.statements(INSTALL_END)
        self._additions += read_extra_script(job.request.extra_script)

    def finish(self, plan: ScriptPlan) -> None:
        job, writer = self._job, self._writer
        checks = [*plan.opening, *_source_checks(job, plan)]
        update = [*_with_progress(plan.steps), *self._additions, *plan.closing, *_wipe(job)]
        if job.request.two_step:
            body = in_stages(job, writer, checks, [*plan.opening, *update])
        else:
            body = [*checks, comment("The first change is made here."), *update]
        script = render([*_assertions(job), *self._assertions, *body, call("set_progress", 1.0)])
        if len(script) > MAX_SCRIPT_SIZE:
            raise BuildError(f"the script has {len(script)} bytes; the limit is {MAX_SCRIPT_SIZE}")
        writer.add(UPDATE_BINARY, self._binary, mode=0o755)
        writer.add(UPDATER_SCRIPT, script)
        write_metadata(job, writer, plan.required_cache, {})


def _update_binary(job: Job) -> bytes:
    if job.request.binary:
        return read_updater(job.request.binary)
    if job.updater_build:
        return job.updater_build.tree.read(UPDATER)
    job.warnings.append(
        f"{job.target.path} has no {UPDATER}, so the package carries our launcher, which no stock "
        "recovery runs. For a phone give --binary with an updater, or a ROM zip that has one"
    )
    return LAUNCHER


def _assertions(job: Job) -> list[Statement]:
    target, running = job.target.identity, getprop("ro.product.device")
    statements: list[Statement] = []
    if job.device:
        wrong = f'E3004: This package is for "{job.device}" devices; this is a "', running, '".'
        statements.append(require(equals(running, job.device), *wrong))
    if job.source is None and target.timestamp is not None:
        date = getprop("ro.build.date.utc")
        statements.append(
            require(
                not_(call("less_than_int", target.timestamp, date)),
                f"E3003: Can't install this package ({target.date}, {target.timestamp}) "
                "over newer build (",
                *(date, ")."),
            )
        )
    for role, build in ("Source", job.source), ("Target", job.target):
        if build and build.identity.fingerprint:
            statements.append(call("ui_print", f"{role}: {build.identity.fingerprint}"))
    return statements


def _source_checks(job: Job, plan: ScriptPlan) -> list[Statement]:
    if job.source is None:
        return []
    statements: list[Statement] = [call("ui_print", "Verifying current system...")]
    if job.source.identity.fingerprint:
        builds = job.source.identity.fingerprint, job.target.identity.fingerprint
        accepted, running = list(dict.fromkeys(filter(None, builds))), plan.running_fingerprint
        expects = f"E3001: Package expects build fingerprint of {' or '.join(accepted)}"
        condition = or_(*(equals(running, one) for one in accepted))
        statements.append(require(condition, f"{expects}; this device has ", running, "."))
    statements += plan.checks
    if plan.required_cache:
        room = call("apply_patch_space", plan.required_cache)
        statements.append(require(room, "E3006: Not enough free space on /cache to apply patches."))
    return statements


def _with_progress(steps: list[Step]) -> list[Statement]:
    total = sum(step.weight for step in steps)
    statements: list[Statement] = []
    for step in steps:
        if step.weight:
            statements.append(call("show_progress", step.weight / total, 0))
        statements += step.statements
    return statements


def _wipe(job: Job) -> list[Statement]:
    """Comes last, as the package itself may lie on /data."""
    if not job.request.wipes:
        return []
    erase = format_volume(job, job.fstab_entry("userdata"))
    return [call("ui_print", "Erasing user data..."), erase]
