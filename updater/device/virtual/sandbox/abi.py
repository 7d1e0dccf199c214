"""Linux's system calls on x86-64 and AArch64: which a program may make, and their structures."""

import platform
import struct
from dataclasses import dataclass

from updater.base.sizes import SECTOR_SIZE

AT_FDCWD = -100
AT_SYMLINK_NOFOLLOW = 0x100
AT_REMOVEDIR = 0x200
AT_EMPTY_PATH = 0x1000

# NAME=X,A: the number on x86-64, and on AArch64 if it has that call.
# These reach no file by its name and change none, so the kernel is left to them.
_HARMLESS = """
read=0,63 readv=19,65 pread64=17,67 preadv=295,69 lseek=8,62 close=3,57 close_range=436,436
dup=32,23 dup2=33, dup3=292,24 pipe=22, pipe2=293,59 flock=73,32 fadvise64=221,223
poll=7, ppoll=271,73 select=23, pselect6=270,72
mprotect=10,226 munmap=11,215 mremap=25,216 madvise=28,233 brk=12,214 futex=202,98
rt_sigprocmask=14,135 rt_sigreturn=15,139 rt_sigsuspend=130,133 rt_sigtimedwait=128,137
sigaltstack=131,132 restart_syscall=219,128 pause=34, alarm=37, setitimer=38,103
kill=62,129 tkill=200,130 tgkill=234,131 wait4=61,260 waitid=247,95 exit=60,93
nanosleep=35,101 clock_nanosleep=230,115 clock_gettime=228,113 gettimeofday=96,169 time=201,
times=100,153 getpid=39,172 getppid=110,173 gettid=186,178 getpgrp=111, getpgid=121,155
setpgid=109,154 getsid=124,156 setsid=112,157 getuid=102,174 geteuid=107,175 getgid=104,176
getegid=108,177 getgroups=115,158 getresuid=118,148 getresgid=120,150 setuid=105,146 setgid=106,144
getcwd=79,17 umask=95,166 getrlimit=97,163 setrlimit=160,164 prlimit64=302,261
getrusage=98,165 getpriority=140,141 setpriority=141,140 sysinfo=99,179 getrandom=318,278
sched_yield=24,124 sched_getaffinity=204,123 arch_prctl=158, prctl=157,167
set_tid_address=218,96 set_robust_list=273,99 rseq=334,293 personality=135,92 mincore=27,232
mlock=149,228 munlock=150,229 setreuid=113,145 setregid=114,143 setresuid=117,147 setresgid=119,149
setgroups=116,159 capget=125,90 clock_getres=229,114 getcpu=309,168 membarrier=324,283
getitimer=36,102 timer_create=222,107 timer_settime=223,110 timer_gettime=224,108
timer_delete=226,111 rt_sigpending=127,136 eventfd2=290,19 epoll_create=213, epoll_create1=291,20
epoll_ctl=233,21 epoll_wait=232, epoll_pwait=281,22 timerfd_create=283,85 timerfd_settime=286,86
sched_getscheduler=145,120 sched_getparam=143,121 readahead=187,213
"""
# The supervisor answers these. Any call in none of the lists fails with ENOSYS.
_ANSWERED = """
openat=257,56 newfstatat=262,79 faccessat=269,48 readlinkat=267,78 mkdirat=258,34 mknodat=259,33
unlinkat=263,35 renameat=264,38 symlinkat=266,36 linkat=265,37 fchmodat=268,53 fchownat=260,54
utimensat=280,88 truncate=76,45 statfs=137,43 chdir=80,49
open=2, creat=85, stat=4, lstat=6, access=21, readlink=89, mkdir=83, mknod=133, unlink=87, rmdir=84,
rename=82, symlink=88, link=86, chmod=90, chown=92, lchown=94,
write=1,64 writev=20,66 pwrite64=18,68 ftruncate=77,46 fstat=5,80 fchmod=91,52 fchown=93,55
getdents64=217,61 fcntl=72,25 ioctl=16,29 fsync=74,82 fdatasync=75,83 sync=162,81
mount=165,40 umount2=166,39
execve=59,221 clone=56,220 fork=57, vfork=58, exit_group=231,94 rt_sigaction=13,134
mmap=9,222 msync=26,227 memfd_create=319,279 sendfile=40,71 fallocate=285,47 pwritev=296,70
syncfs=306,267 sync_file_range=277,84 fchdir=81,50 fstatfs=138,44 renameat2=316,276 uname=63,160
utime=132, utimes=235, reboot=169,142
setxattr=188,5 lsetxattr=189,6 fsetxattr=190,7 getxattr=191,8 lgetxattr=192,9 fgetxattr=193,10
listxattr=194,11 llistxattr=195,12 flistxattr=196,13
removexattr=197,14 lremovexattr=198,15 fremovexattr=199,16
"""
# These fail too, but a phone has them and no C library does without, so the user is told.
_UNSUPPORTED = """
chroot=161,51 pivot_root=155,41 unshare=272,97 setns=308,268 init_module=175,105
finit_module=313,273 swapon=167,224 inotify_init1=294,26 inotify_init=253, getdents=78,
"""
BUILD_TIME = 1230768000  # 2009-01-01, the date of every file in an Android image


@dataclass(frozen=True)
class Abi:
    audit_arch: int
    seccomp: int
    harmless: dict[int, str]
    answered: dict[int, str]  # the unsupported ones too
    stat_layout: struct.Struct
    links_before_mode: bool

    def pack_stat(
        self, identity: tuple[int, int], mode: int, owner: tuple[int, int], rdev: int, size: int
    ) -> bytes:
        """`identity` is st_dev and st_ino."""
        middle = (1, mode) if self.links_before_mode else (mode, 1)
        sizes = size, 4096, -(-size // SECTOR_SIZE)
        return self.stat_layout.pack(*identity, *middle, *owner, rdev, *sizes, *[BUILD_TIME] * 3)


def host_abi() -> Abi | None:
    match platform.system(), platform.machine():
        case "Linux", "x86_64":
            layout = struct.Struct("<3Q3I4xQ3q q8xq8xq8x 24x")
            return Abi(0xC000003E, 317, *_tables(0), layout, links_before_mode=True)
        case "Linux", "aarch64":
            layout = struct.Struct("<2Q4IQ8xqi4xq q8xq8xq8x 8x")
            return Abi(0xC00000B7, 277, *_tables(1), layout, links_before_mode=False)
    return None


def signed(argument: int) -> int:
    """Reads a C int from the register that carried it."""
    return ((argument & 0xFFFFFFFF) ^ 0x80000000) - 0x80000000


def _tables(column: int) -> tuple[dict[int, str], dict[int, str]]:
    def names_by_number(table: str) -> dict[int, str]:
        rows = (word.replace("=", ",").split(",") for word in table.split())
        return {int(numbers[column]): name for name, *numbers in rows if numbers[column]}

    return names_by_number(_HARMLESS), names_by_number(_ANSWERED + _UNSUPPORTED)
