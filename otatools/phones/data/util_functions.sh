# edify-recovery's stand-in for the script that Magisk leaves on a phone. It gives a module's
# installer the variables and functions of Magisk's module guide, as in recovery.

MAGISK_VER=28.0
MAGISK_VER_CODE=28000
BOOTMODE=false
NVBASE=/data/adb
MAGISKBIN=$NVBASE/magisk
TMPDIR=/dev/tmp

ui_print() { printf 'ui_print %s\nui_print\n' "$1" >> "/proc/self/fd/$OUTFD"; }
print_title() { for title; do ui_print "$title"; done; }
toupper() { echo "$*" | tr a-z A-Z; }
is_mounted() { mountpoint -q "$1"; }
mktouch() { mkdir -p "$(dirname "$1")" && printf '%s' "${2:+$2
}" > "$1"; }

abort() {
    ui_print "$1"
    rm -rf "$TMPDIR" ${MODPATH:+"$MODPATH"}
    recovery_cleanup
    exit 1
}

grep_prop() {
    local key=$1
    shift
    [ $# != 0 ] || set -- /system/build.prop
    cat "$@" 2> /dev/null | tr -d '\r' | sed -n "s/^$key=//p" | head -n 1
}
grep_get_prop() { grep_prop "$@" | grep . || getprop "$1"; }

set_perm() { chown "$2:$3" "$1" && chmod "$4" "$1" && chcon "${5:-u:object_r:system_file:s0}" "$1"; }
set_perm_recursive() {
    [ -e "$1" ] || return 0
    chown -hR "$2:$3" "$1"
    chcon -hR "${6:-u:object_r:system_file:s0}" "$1"
    find "$1" -type d -exec chmod "$4" {} +
    find "$1" -type f -exec chmod "$5" {} +
}

mount_partitions() {
    SLOT=$(getprop ro.boot.slot_suffix)
    SYSTEM_AS_ROOT=false
    local point
    for point in $(awk '$2 ~ /^\/(system|system_root|mnt\/system|vendor)$/ { print $2 }' /etc/fstab)
    do
        is_mounted /system && [ "$point" != /vendor ] && continue
        is_mounted "$point" || mount -o ro "$point"
        if [ -f "$point/system/build.prop" ]; then
            SYSTEM_AS_ROOT=true
            mkdir -p /system
            mount -o bind "$point/system" /system
        fi
    done
}

recovery_cleanup() {
    local point
    for point in /system /system_root /mnt/system /vendor; do
        ! is_mounted $point || umount -l $point
    done
}

api_level_arch_detect() {
    API=$(getprop ro.build.version.sdk)
    ABI=$(getprop ro.product.cpu.abi)
    case $ABI in
        arm64*) ARCH=arm64 ABI32=armeabi-v7a IS64BIT=true ;;
        x86_64) ARCH=x64 ABI32=x86 IS64BIT=true ;;
        x86) ARCH=x86 ABI32=x86 IS64BIT=false ;;
        *) ARCH=arm ABI32=armeabi-v7a IS64BIT=false ;;
    esac
    ARCH32=${ABI32%eabi*}
}

# Installers from before Magisk 20.4 call these themselves. Here there is nothing for them to do.
setup_flashable() { :; }
recovery_actions() { :; }
boot_actions() { :; }
imageless_magisk() { :; }

_customize() {
    print_title "$MODNAME" "by $MODAUTH"
    if unzip -p "$ZIPFILE" customize.sh 2> /dev/null | grep -qx SKIPUNZIP=1; then
        unzip -oq "$ZIPFILE" customize.sh -d "$MODPATH"
    else
        unzip -oq "$ZIPFILE" -x 'META-INF/*' -d "$MODPATH"
        set_perm_recursive "$MODPATH" 0 0 0755 0644
        for programs in bin xbin system_ext/bin; do
            set_perm_recursive "$MODPATH/system/$programs" 0 2000 0755 0755
        done
        set_perm_recursive "$MODPATH/system/vendor/bin" 0 2000 0755 0755 u:object_r:vendor_file:s0
    fi
    [ ! -f "$MODPATH/customize.sh" ] || . "$MODPATH/customize.sh"
}

# The template of Magisk 19, whose install.sh has callbacks and switches.
_call_back() {
    unzip -ojq "$ZIPFILE" install.sh uninstall.sh 'common/*' -d "$TMPDIR" 2> /dev/null
    . "$TMPDIR/install.sh"
    print_modname
    on_install
    for kept in true:module.prop true:uninstall.sh "$PROPFILE:system.prop" \
        "$POSTFSDATA:post-fs-data.sh" "$LATESTARTSERVICE:service.sh"
    do
        [ "${kept%:*}" = false ] || [ ! -f "$TMPDIR/${kept#*:}" ] || cp "$TMPDIR/${kept#*:}" "$MODPATH"
    done
    [ "$SKIPMOUNT" != true ] || touch "$MODPATH/skip_mount"
    set_permissions
}

install_module() {
    mkdir -p "$TMPDIR" && cd "$TMPDIR"
    mount_partitions
    api_level_arch_detect
    unzip -oq "$ZIPFILE" module.prop 2> /dev/null
    [ -f module.prop ] || abort "! The zip has no module.prop at its top"
    MODID=$(grep_prop id module.prop)
    MODNAME=$(grep_prop name module.prop)
    MODAUTH=$(grep_prop author module.prop)
    [ -n "$MODID" ] || abort "! module.prop has no id"
    MODULEROOT=$NVBASE/modules
    MODPATH=$MODULEROOT/$MODID
    rm -rf "$MODPATH"
    mkdir -p "$MODPATH"

    if unzip -l "$ZIPFILE" | grep -q ' install\.sh$'; then _call_back; else _customize; fi

    for replaced in $REPLACE; do mktouch "$MODPATH$replaced/.replace"; done
    for removed in $REMOVE; do
        mkdir -p "$MODPATH${removed%/*}" && mknod "$MODPATH$removed" c 0 0
    done
    cd /
    rm -rf "$TMPDIR" "$MODPATH"/customize.sh "$MODPATH"/README.md "$MODPATH"/.git* \
        "$MODPATH"/system/placeholder
    recovery_cleanup
    ui_print "- Done"
}
