"""Reads NAME.transfer.list, versions 1 to 4.

    version, blocks written                  then from version 2: stashes, blocks stashed
    new|zero|erase TARGET
    stash ID SOURCE;  free ID
    move [HASH] TRANSFER
    bsdiff|imgdiff OFFSET LENGTH [SOURCE_HASH TARGET_HASH] TRANSFER
    compute_hash_tree TREE DATA ALGORITHM SALT ROOT

TRANSFER is `SOURCE TARGET` in version 1. Later it is `TARGET COUNT`, then `SOURCE`,
`- ID:POSITIONS...` or `SOURCE POSITIONS ID:POSITIONS...`. Hashes came with version 3.
"""

import hashlib
import re
import sys
from collections import deque

from edify.text import printable, to_text
from updater.base.sizes import GIB, MIB, format_size
from updater.block.commands import Command, ComputeHashTree, Fill, Stash, Transfer, TransferList
from updater.block.ranges import BLOCK_SIZE, BlockSet, Ranges
from updater.errors import PackageError

MAX_LIST_SIZE = 64 * MIB
MAX_LINES = 1_000_000
MAX_WORDS = 4_000_000  # counting each number of a range set; memory follows these
MAX_COMMAND_SIZE = 2 * GIB  # of a stash, a source or a patched target, each held in memory

_SEPARATORS = b", \t\n"
_NUMBER = re.compile(r"[0-9]{1,19}")
_SHA1 = re.compile(r"[0-9a-f]{40}")
_HEX = re.compile(r"(?:[0-9a-fA-F]{2})+")


def parse_transfer_list(data: bytes) -> TransferList:
    _check_text(data)
    lines = to_text(data).split("\n")
    version = _header_number(lines, 1, "version")
    if not 1 <= version <= 4:
        raise PackageError(f"unexpected transfer list version [{version}]: 1 to 4 are known")
    declared_blocks = _header_number(lines, 2, "block count")
    header_lines = 2 if version == 1 else 4
    if version > 1 and declared_blocks:
        _header_number(lines, 4, "maximum stash blocks")
    parser = _Parser(version)
    for number, line in enumerate(lines[header_lines:], header_lines + 1):
        try:
            parser.read_line(number, line)
        except PackageError as error:
            shown = printable(line[:60]) + "..." * (len(line) > 60)
            raise PackageError(f'transfer list line {number}, "{shown}": {error}') from None
    commands = [one for one in parser.commands if not isinstance(one, Stash) or one.last_use]
    return TransferList(version, declared_blocks, commands, hashlib.sha256(data).hexdigest())


def _check_text(data: bytes) -> None:
    if len(data) > MAX_LIST_SIZE or data.count(b"\n") > MAX_LINES:
        raise PackageError(
            f"the transfer list is past the limit of {format_size(MAX_LIST_SIZE)} "
            f"or {MAX_LINES} lines"
        )
    if len(data) - len(data.translate(None, _SEPARATORS)) > MAX_WORDS:
        raise PackageError(f"the transfer list is past the limit of {MAX_WORDS} words and numbers")
    if data.startswith((b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff")):
        raise PackageError("the transfer list starts with a BOM or is UTF-16; save it as ASCII")
    if b"\r" in data:
        raise PackageError("the transfer list has CRLF line endings; save it with LF")


def _header_number(lines: list[str], line: int, meaning: str) -> int:
    if len(lines) < line:
        raise PackageError(f"too few lines in the transfer list: line {line} is its {meaning}")
    text = lines[line - 1].strip()
    if not _NUMBER.fullmatch(text):
        raise PackageError(
            f"unexpected {meaning} [{printable(text[:40])}] on line {line} of the transfer list"
        )
    return int(text)


class _Parser:
    def __init__(self, version: int) -> None:
        self.commands: list[Command] = []
        self._version = version
        self._stashes: dict[str, Stash] = {}
        self._words: deque[str] = deque()

    def read_line(self, line: int, text: str) -> None:
        self._words = deque(filter(None, text.replace("\t", " ").split(" ")))
        if not self._words:
            return
        match verb := sys.intern(self._words.popleft()):
            case "new" | "zero" | "erase":
                self.commands.append(Fill(line, verb, writes=self._ranges("target")))
            case "move" | "bsdiff" | "imgdiff":
                self.commands.append(self._transfer(Transfer(line, verb)))
            case "compute_hash_tree":
                self.commands.append(self._hash_tree(ComputeHashTree(line, verb)))
            case "stash":
                self._stash(line)
            case "free":
                self._stashes.pop(self._word("stash id"), None)
            case "abort":
                raise PackageError("Aborting as instructed")
            case _:
                raise PackageError("unexpected command")

    def _stash(self, line: int) -> None:
        name = self._word("stash id")
        stash = Stash(line, "stash", reads=self._ranges("source"))
        _check_size("stash", stash.reads.size)
        # From version 3 an id is a hash, so one that is in use already has these bytes.
        if self._version < 3 or name not in self._stashes:
            self._stashes[name] = stash
            self.commands.append(stash)

    def _transfer(self, command: Transfer) -> Transfer:
        if command.verb != "move":
            command.patch = self._number("patch offset"), self._number("patch length")
        if self._version >= 3:
            command.source_hash = command.target_hash = self._hash("source hash")
            if command.patch:
                command.target_hash = self._hash("target hash")
        if self._version == 1:
            command.reads, command.writes = self._ranges("source"), self._ranges("target")
            command.source_size = command.reads.size
        else:
            command.writes = self._ranges("target")
            command.source_size = self._number("source block count") * BLOCK_SIZE
            self._source(command)
        _check_size("source", command.source_size)
        _check_size("target", command.writes.size)
        if not command.patch and command.source_size != command.writes.size:
            raise PackageError(
                f"it moves {command.source_size // BLOCK_SIZE} blocks to {command.writes.blocks}"
            )
        return command

    def _source(self, command: Transfer) -> None:
        if (word := self._word("source")) != "-":
            command.reads = Ranges.parse(word)
            if not self._words and command.reads.size == command.source_size:
                return  # as most are: all from the partition, and in order
            command.positions = self._ranges("positions") if self._words else None
        whole = Ranges([(0, command.source_size // BLOCK_SIZE)])
        pieces = [(command.reads, command.positions or whole)] if command.reads else []
        for word in self._words:
            name, _, positions = word.partition(":")
            if name not in self._stashes:
                raise PackageError(f"stash {printable(name[:40])} was never made, or is freed")
            stash, places = self._stashes[name], Ranges.parse(positions)
            stash.last_use = command.line
            command.stashes.append((stash, places))
            pieces.append((stash.reads, places))
        for blocks, places in pieces:
            if blocks.blocks != places.blocks:
                raise PackageError(f"it has {places.blocks} places for {blocks.blocks} blocks")
        filled = Ranges(run for _, places in pieces for run in places)
        if filled.blocks != whole.blocks or tuple(BlockSet(filled)) != whole.runs:
            raise PackageError(f"its pieces do not make up its {whole.blocks} source blocks")

    def _hash_tree(self, command: ComputeHashTree) -> ComputeHashTree:
        command.writes, command.reads = self._ranges("tree"), self._ranges("data")
        if len(command.writes.runs) != 1:
            raise PackageError("the hash tree must go in one run of blocks")
        command.algorithm = self._word("algorithm")
        # Android reads the salt as a number, which loses its leading zeros.
        command.salt = bytes.fromhex(self._matching(_HEX, "salt", "hexadecimal")).lstrip(b"\0")
        command.root_hash = self._word("root hash")
        return command

    def _word(self, meaning: str) -> str:
        if not self._words:
            raise PackageError(f"it ends before its {meaning}")
        return self._words.popleft()

    def _matching(self, pattern: re.Pattern[str], meaning: str, form: str) -> str:
        if not pattern.fullmatch(word := self._word(meaning)):
            raise PackageError(f'its {meaning} is "{printable(word[:50])}", which is not {form}')
        return word

    def _ranges(self, meaning: str) -> Ranges:
        return Ranges.parse(self._word(meaning))

    def _number(self, meaning: str) -> int:
        return int(self._matching(_NUMBER, meaning, "a whole number from 0 up"))

    def _hash(self, meaning: str) -> str:
        return self._matching(_SHA1, meaning, "a SHA-1 in lower case")


def _check_size(what: str, size: int) -> None:
    if size > MAX_COMMAND_SIZE:
        raise PackageError(
            f"its {what} has {format_size(size)}; the limit is {format_size(MAX_COMMAND_SIZE)}"
        )
