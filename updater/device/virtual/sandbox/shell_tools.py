"""Commands of a recovery that Debian's busybox leaves out, written for the sandbox's own shell."""

from updater.device.virtual.sandbox.adapting import CP_WITH_LABELS

_INSTALL = r"""
mode=755 owner= folders= parents= into=
while getopts cDdg:m:o:pst:v option; do
    case $option in
        m) mode=$OPTARG ;;
        o) owner=$OPTARG$owner ;;
        g) owner=$owner:$OPTARG ;;
        d) folders=1 ;;
        D) parents=1 ;;
        t) into=$OPTARG ;;
        \?) exit 1 ;;
    esac
done
shift $((OPTIND - 1))
finish() { { [ -z "$owner" ] || chown "$owner" "$1"; } && chmod "$mode" "$1"; }
if [ "$folders" ]; then
    for folder; do mkdir -p "$folder" && finish "$folder" || exit 1; done
    exit 0
fi
if [ "$into" ]; then
    [ -z "$parents" ] || mkdir -p "$into"
    set -- "$@" "$into/"
fi
[ $# -ge 2 ] || { echo "usage: install [-Dd] [-m MODE] [-o UID] [-g GID] FROM... TO" >&2; exit 1; }
for last; do :; done
[ -z "$parents" ] || mkdir -p "$(dirname "$last")"
[ $# = 2 -o -d "$last" ] || { echo "install: $last is not a directory" >&2; exit 1; }
while [ $# -gt 1 ]; do
    target=$last
    [ ! -d "$last" ] || target=$last/${1##*/}
    cp -fL --remove-destination "$1" "$target" && finish "$target" || exit 1
    shift
done
"""
_PGREP = r"""
whole= exact= listed= status=1
while getopts flx option; do
    case $option in f) whole=1 ;; x) exact=-x ;; l) listed=1 ;; *) exit 2 ;; esac
done
shift $((OPTIND - 1))
for process in /proc/[0-9]*; do
    [ $process != /proc/$$ ] && read -r pid name rest 2> /dev/null < $process/stat || continue
    name=${name#(} name=${name%)} text=$name
    [ -z "$whole" ] || text=$(xargs -0 echo < $process/cmdline)
    echo "$text" | grep -qE $exact -e "$1" || continue
    echo $pid ${listed:+"$name"}
    status=0
done
exit $status
"""
_PRINTENV = r"""
[ $# != 0 ] || exec env
exec awk 'BEGIN {
    for (i = 1; i < ARGC; i++) if (ARGV[i] in ENVIRON) print ENVIRON[ARGV[i]]; else status = 1
    exit status
}' "$@"
"""
_PKILL = r"""
signal=-TERM
case $1 in -[A-Z0-9]*) signal=$1; shift ;; esac
pids=$(/sbin/pgrep "$@" | grep -vxE "1|$$") && kill $signal $pids 2> /dev/null
"""
_COMM = r"""
hidden=
while getopts 123 option; do [ $option != '?' ] || exit 1; hidden=$hidden$option; done
shift $((OPTIND - 1))
[ $# = 2 ] || { echo "usage: comm [-123] FILE1 FILE2" >&2; exit 1; }
exec awk -v hidden=$hidden '
function next_of(n,  line, got) {
    got = getline line < (ARGV[n] == "-" ? "/dev/stdin" : ARGV[n])
    if (got < 0) { print "comm: " ARGV[n] ": No such file or directory" > "/dev/stderr"; exit 1 }
    more[n] = got; text[n] = "." line
}
function show(column, n,  indent) {
    indent = (column > 1 && hidden !~ 1 ? "\t" : "") (column > 2 && hidden !~ 2 ? "\t" : "")
    if (hidden !~ column) print indent substr(text[n], 2)
}
BEGIN {
    next_of(1); next_of(2)
    while (more[1] || more[2])
        if (!more[2] || more[1] && text[1] < text[2]) { show(1, 1); next_of(1) }
        else if (!more[1] || text[2] < text[1]) { show(2, 2); next_of(2) }
        else { show(3, 1); next_of(1); next_of(2) }
}' "$@"
"""
_SPLIT = r"""
width=2 bytes= lines=1000 digits=abcdefghijklmnopqrstuvwxyz number=0
while getopts a:b:dl: option; do
    case $option in
        a) width=$OPTARG ;;
        b) bytes=$(echo $OPTARG | tr mg MG) ;;
        d) digits=0123456789 ;;
        l) lines=$OPTARG ;;
        *) exit 1 ;;
    esac
done
shift $((OPTIND - 1))
[ "${1:--}" = - ] || exec < "$1"
copy_lines() {
    left=$lines
    while [ $((left -= 1)) -ge 0 ]; do
        IFS= read -r line || { printf %s "$line"; break; }
        printf '%s\n' "$line"
    done
}
while :; do
    suffix= rest=$number
    while [ ${#suffix} -lt $width ]; do
        suffix=${digits:rest % ${#digits}:1}$suffix rest=$((rest / ${#digits}))
    done
    [ $rest = 0 ] || { echo "split: suffixes exhausted" >&2; exit 1; }
    part=${2:-x}$suffix number=$((number + 1))
    if [ "$bytes" ]; then
        dd bs=$bytes count=1 iflag=fullblock status=none
    else
        copy_lines
    fi > "$part" || exit 1
    [ -s "$part" ] || exec rm "$part"
done
"""
_CP_WITH_LABELS = r"""
for target; do :; done
[ -d "$target" ] && into=1 || into=
cp "$@" || exit
while [ $# -gt 1 ]; do
    source=${1%/}; shift
    case $source in -*) continue ;; esac
    copy=$target${into:+/${source##*/}}
    find "$source" | while IFS= read -r path; do
        /sbin/chcon -h --reference="$path" "$copy${path#"$source"}"
    done
done
"""
_PARTITION = "case $1 in /*) node=$1 ;; *) node=/dev/block/by-name/$1 ;; esac\n"

SHELL_TOOLS = {
    CP_WITH_LABELS: _CP_WITH_LABELS,
    "comm": _COMM,
    "split": _SPLIT,
    "pkill": _PKILL,
    "lsattr": 'for path; do case $path in -*) ;; *) echo "------------- $path" ;; esac; done\n',
    "nice": 'case $1 in -n) shift 2 ;; -*) shift ;; esac; exec "$@"\n',
    "runcon": 'shift; exec "$@"\n',
    "fsync": "exec sync\n",
    "uuidgen": "exec cat /proc/sys/kernel/random/uuid\n",
    "pigz": 'exec gzip "$@"\n',
    "unpigz": 'exec gunzip "$@"\n',
    "flash_image": _PARTITION + 'exec dd if="$2" of="$node" bs=1M status=none\n',
    "dump_image": _PARTITION + 'exec dd if="$node" of="$2" bs=1M status=none\n',
    "erase_image": _PARTITION + 'exec blkdiscard "$node"\n',
    "install": _INSTALL,
    "pgrep": _PGREP,
    "printenv": _PRINTENV,
    "nohup": 'trap "" HUP; exec "$@"\n',
}
