"""update_engine's result codes, under Android's names so that they can be searched for."""

from enum import IntEnum

from updater.errors import UpdaterError


class ErrorCode(IntEnum):
    kSuccess = 0
    kError = 1
    kOmahaRequestError = 2
    kOmahaResponseHandlerError = 3
    kFilesystemCopierError = 4
    kPostinstallRunnerError = 5
    kPayloadMismatchedType = 6
    kInstallDeviceOpenError = 7
    kKernelDeviceOpenError = 8
    kDownloadTransferError = 9
    kPayloadHashMismatchError = 10
    kPayloadSizeMismatchError = 11
    kDownloadPayloadVerificationError = 12
    kDownloadNewPartitionInfoError = 13
    kDownloadWriteError = 14
    kNewRootfsVerificationError = 15
    kNewKernelVerificationError = 16
    kSignedDeltaPayloadExpectedError = 17
    kDownloadPayloadPubKeyVerificationError = 18
    kPostinstallBootedFromFirmwareB = 19
    kDownloadStateInitializationError = 20
    kDownloadInvalidMetadataMagicString = 21
    kDownloadSignatureMissingInManifest = 22
    kDownloadManifestParseError = 23
    kDownloadMetadataSignatureError = 24
    kDownloadMetadataSignatureVerificationError = 25
    kDownloadMetadataSignatureMismatch = 26
    kDownloadOperationHashVerificationError = 27
    kDownloadOperationExecutionError = 28
    kDownloadOperationHashMismatch = 29
    kOmahaRequestEmptyResponseError = 30
    kOmahaRequestXMLParseError = 31
    kDownloadInvalidMetadataSize = 32
    kDownloadInvalidMetadataSignature = 33
    kOmahaResponseInvalid = 34
    kOmahaUpdateIgnoredPerPolicy = 35
    kOmahaUpdateDeferredPerPolicy = 36
    kOmahaErrorInHTTPResponse = 37
    kDownloadOperationHashMissingError = 38
    kDownloadMetadataSignatureMissingError = 39
    kOmahaUpdateDeferredForBackoff = 40
    kPostinstallPowerwashError = 41
    kUpdateCanceledByChannelChange = 42
    kPostinstallFirmwareRONotUpdatable = 43
    kUnsupportedMajorPayloadVersion = 44
    kUnsupportedMinorPayloadVersion = 45
    kOmahaRequestXMLHasEntityDecl = 46
    kFilesystemVerifierError = 47
    kUserCanceled = 48
    kNonCriticalUpdateInOOBE = 49
    kOmahaUpdateIgnoredOverCellular = 50
    kPayloadTimestampError = 51
    kUpdatedButNotActive = 52
    kNoUpdate = 53
    kRollbackNotPossible = 54
    kFirstActiveOmahaPingSentPersistenceError = 55
    kVerityCalculationError = 56
    kInternalLibCurlError = 57
    kUnresolvedHostError = 58
    kUnresolvedHostRecovered = 59
    kNotEnoughSpace = 60
    kDeviceCorrupted = 61
    kPackageExcludedFromUpdate = 62
    kPostInstallMountError = 63
    kOverlayfsenabledError = 64
    kUpdateProcessing = 65
    kUpdateAlreadyInstalled = 66

    @property
    def label(self) -> str:
        return f"ErrorCode::{self.name} ({self.value})"


class PayloadError(UpdaterError):
    """A payload cannot be read or applied. `code` is what a phone would report."""

    def __init__(self, code: ErrorCode, message: str) -> None:
        super().__init__(message)
        self.code = code
