"""Commands of a recovery that Debian's busybox leaves out, written for the sandbox's own shell."""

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

SHELL_TOOLS = {
    "install": _INSTALL,
    "pgrep": _PGREP,
    "printenv": _PRINTENV,
    "nohup": 'trap "" HUP; exec "$@"\n',
}
