"""What the engine is doing and how an update ended, under Android's numbers and names."""

from dataclasses import dataclass
from enum import IntEnum

from updater.package.payload.errors import ErrorCode


class Status(IntEnum):
    IDLE = 0
    CHECKING_FOR_UPDATE = 1
    UPDATE_AVAILABLE = 2
    DOWNLOADING = 3
    VERIFYING = 4
    FINALIZING = 5
    UPDATED_NEED_REBOOT = 6
    REPORTING_ERROR_EVENT = 7
    ATTEMPTING_ROLLBACK = 8
    DISABLED = 9
    NEED_PERMISSION_TO_UPDATE = 10
    CLEANUP_PREVIOUS_UPDATE = 11

    @property
    def label(self) -> str:
        return f"UPDATE_STATUS_{self.name} ({self.value})"


@dataclass(frozen=True)
class Result:
    code: ErrorCode
    message: str = ""  # the cause of a failure
    warnings: tuple[str, ...] = ()
    skipped: tuple[str, ...] = ()  # work left undone at the user's request

    @property
    def success(self) -> bool:
        return self.code in (ErrorCode.kSuccess, ErrorCode.kUpdatedButNotActive)
