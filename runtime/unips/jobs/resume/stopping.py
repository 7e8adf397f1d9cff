"""Telling the user why a run stopped, and deciding whether a later one may go on from it."""

import logging
import shutil
from pathlib import Path

from unips.errors import InputError, OutputError, UnipsError
from unips.imagery.files.gdal_errors import GDAL_ERRORS, is_out_of_memory, out_of_memory, root_cause
from unips.jobs.resume.journal import DamagedJournalError, Identity, Journal, changed_settings, why_outdated
from unips.jobs.resume.work_folder import WorkFolder

log = logging.getLogger(__name__)


def resumable_journal(folder: WorkFolder, out: Path, identity: Identity) -> Journal | None:
    """A stopped run's journal, if its tiles can be kept. It is an error if its inputs or options were different."""
    if not folder.journal.exists():
        return None
    try:
        stopped = Journal.read(folder.journal)
    except DamagedJournalError as error:
        raise InputError(f"cannot resume {out}: {error}. Run without --resume to start again") from None
    if cause := why_outdated(stopped.identity, identity):
        message = "%s was begun by %s, so its tiles are done again. Until that ends, the earlier ones are in %s"
        log.warning(message, out, cause, folder.set_aside())
        return None
    if changed := changed_settings(stopped.identity, identity):
        raise InputError(
            f"cannot resume {out}, for these have changed since it was begun: {', '.join(changed)}. "
            "Run without --resume to start again"
        )
    return stopped


def explained(error: BaseException, folder: WorkFolder, out: Path) -> BaseException:
    """The error that stopped a run, with GDAL's and the system's put into our own words."""
    if isinstance(error, GDAL_ERRORS) and is_out_of_memory(error):
        return out_of_memory(f"GDAL could not write {out}")
    if isinstance(error, (OSError, *GDAL_ERRORS)):
        is_full = shutil.disk_usage(folder.path).free < 1 << 20
        return OutputError(f"cannot write {out}: {'the disk is full' if is_full else root_cause(error)}")
    return error


def with_resume_hint(error: BaseException, folder: WorkFolder) -> BaseException:
    hint = f"run again with --resume to go on from {folder.path}"
    if isinstance(error, InputError):
        hint = f"if the fault passes, {hint}"
    if isinstance(error, UnipsError):
        return type(error)(f"{error}; {hint}")
    error.add_note(hint)
    return error
