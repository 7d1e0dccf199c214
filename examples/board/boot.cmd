# A U-Boot script that starts recovery when the BCB asks for it, and otherwise picks an A/B slot.
#
#     mkimage -T script -C none -d boot.cmd boot.scr
#
# It finds misc, recovery, and boot_a and boot_b (or just boot) by their GPT names, on the disk that
# it was loaded from. The last three hold images for bootm. It needs the hush shell and the commands
# crc32, itest, part and setexpr, but neither bcb nor ab_select. Every number is hexadecimal.

# What depends on the board ------------------------------------------------------------------------

setenv board_bootargs "console=ttyAMA0 quiet panic=5 cryptomgr.notests"
setenv recovery_bootargs "rootfstype=ramfs"
setenv board_fdt ${fdt_addr}          # empty, if the images bring their own device tree
setenv fit_configuration "#conf-1"    # as mkramdisk and `mkimage -f auto` name it
setenv image_addr ${ramdisk_addr_r}   # room for an image, clear of where its kernel is loaded
setenv misc_addr ${pxefile_addr_r}    # room for 4 KiB

# Starting an image --------------------------------------------------------------------------------

# Of a FIT, only as many blocks are read as its big-endian header counts.
setenv inspect_image '
    setenv parts ${image_addr}
    if itest.l *${image_addr} == edfe0dd0; then
        setenv parts "${image_addr}${fit_configuration}"
        setenv size 0
        for byte in 4 5 6 7; do
            setexpr at ${image_addr} + ${byte}
            setexpr.b value *${at}
            setexpr size ${size} * 100
            setexpr size ${size} + ${value}
        done
        setexpr size ${size} / 200
        if itest ${size} < ${blocks}; then setexpr blocks ${size} + 1; fi
    fi'

# Starts the partition named by $image, with $image_bootargs. Returns only if it cannot.
setenv start_image '
    if part start ${devtype} ${devnum} ${image} first && ${devtype} read ${image_addr} ${first} 1; then
        part size ${devtype} ${devnum} ${image} blocks
        run inspect_image
        setenv bootargs "${board_bootargs} ${image_bootargs}"
        echo "Starting ${image} with ${bootargs}"
        if ${devtype} read ${image_addr} ${first} ${blocks}; then
            bootm ${parts} ${parts} ${board_fdt}
        fi
    fi
    echo "Cannot start ${image}"'

# The slots ----------------------------------------------------------------------------------------
# Android's bootloader_control is at 800 in misc: the suffix last booted, a magic number at 4, a
# version at 8, a word for each slot at c and e, and at 1c a CRC-32 of the rest. In a slot's word, f
# is its priority, 70 its tries, 80 means successful and 100 corrupted.

setexpr control ${misc_addr} + 800
setexpr letter_at ${control} + 1
setexpr magic_at ${control} + 4
setexpr version_at ${control} + 8
setexpr stored_crc ${control} + 1c
setexpr crc ${misc_addr} + c00

# Leaves the CRC at $crc, little-endian. Which way round crc32 stores it depends on U-Boot's build,
# so it is first asked for that of a zero byte.
setenv compute_crc '
    setexpr raw ${crc} + 10
    mw.b ${crc} 0
    crc32 ${crc} 1 ${raw}
    if itest.l *${raw} == d202ef8d; then order="0 1 2 3"; else order="3 2 1 0"; fi
    crc32 ${control} 1c ${raw}
    setenv to ${crc}
    for byte in ${order}; do
        setexpr at ${raw} + ${byte}
        cp.b ${at} ${to} 1
        setexpr to ${to} + 1
    done'

# Takes $slot apart. Its $rank is 0 if it cannot boot; of equal priorities, a successful one wins.
setenv read_slot '
    if test ${slot} = a; then setexpr word_at ${control} + c; else setexpr word_at ${control} + e; fi
    setexpr.w word *${word_at}
    setexpr successful ${word} "&" 80
    setexpr tries ${word} "&" 70
    setexpr tries ${tries} / 10
    setexpr corrupted ${word} "&" 100
    setexpr rank ${word} "&" f
    setexpr rank ${rank} * 2
    if itest ${rank} != 0 && itest ${successful} != 0; then setexpr rank ${rank} + 1; fi
    if itest ${tries} == 0 && itest ${successful} == 0; then setenv rank 0; fi
    if itest ${corrupted} != 0 || test ${slot} = ${overwritten_slot}; then setenv rank 0; fi'

# Notes that $slot is booted, and takes a try from it unless it has been marked successful.
setenv note_slot '
    if test ${slot} = a; then setenv letter 61; else setenv letter 62; fi
    if itest ${successful} == 0; then
        echo "Slot ${slot} is on trial. Tries left, with this one: ${tries}"
        setexpr word ${word} - 10
        mw.w ${word_at} ${word}
    fi
    mw.l ${control} 00${letter}5f
    run compute_crc
    setenv noted yes
    if itest.l *${crc} != *${stored_crc}; then
        cp.l ${crc} ${stored_crc} 1
        ${devtype} write ${control} ${control_block} 1 || setenv noted no
    fi'

# A try that cannot be counted is not made, or a slot that crashes would be tried for ever.
setenv start_slot '
    if test ${slot} = ${overwritten_slot}; then setenv may_start no; else setenv may_start yes; fi
    if test ${has_control} = yes; then
        run read_slot
        if itest ${rank} == 0; then setenv may_start no; else run note_slot; fi
        if test "${noted}" = no && itest ${successful} == 0; then setenv may_start no; fi
    fi
    if test ${may_start} = yes; then
        setenv image boot_${slot}
        setenv image_bootargs androidboot.slot_suffix=_${slot}
        run start_image
    else
        echo "Slot ${slot} cannot boot"
    fi'

setenv start_recovery '
    setenv image recovery
    setenv image_bootargs "${recovery_bootargs}"
    if test ${has_slots} = yes; then
        setenv image_bootargs "${recovery_bootargs} androidboot.slot_suffix=_${recovery_slot}"
    fi
    run start_image'

# Reading misc -------------------------------------------------------------------------------------

setexpr message ${misc_addr} + e00
mw.b ${misc_addr} 0 1000
if ${devtype} dev ${devnum} && part start ${devtype} ${devnum} misc misc_block; then
    setexpr control_block ${misc_block} + 4
    setexpr message_block ${misc_block} + 40
    ${devtype} read ${misc_addr} ${misc_block} 5
    ${devtype} read ${message} ${message_block} 1
else
    echo "There is no misc partition, so recovery cannot be asked for"
fi

# The BCB starts with its command: "boot-recovery" and a NUL, in pairs of bytes.
setenv wants_recovery yes
setenv at ${misc_addr}
for pair in 6f62 746f 722d 6365 766f 7265 0079; do
    itest.w *${at} == ${pair} || setenv wants_recovery no
    setexpr at ${at} + 2
done

# Virtual A/B's message is at 8000: version 2, the magic number 56740ab0, a status, and the slot
# that was updated from. Status 3 says that a merge is overwriting that slot.
setexpr status_at ${message} + 4
setexpr source_at ${message} + 6
setenv overwritten_slot none
if itest.l *${message} == 740ab002 && itest.w *${status_at} == 0356; then
    if itest.b *${source_at} == 0; then setenv overwritten_slot a; else setenv overwritten_slot b; fi
fi

setenv has_slots no
setenv has_control no
setenv best_slot a
setenv other_slot b
if part start ${devtype} ${devnum} boot_a first; then
    setenv has_slots yes
    run compute_crc
    if itest.l *${magic_at} == 42414342 && itest.b *${version_at} <= 1 && itest.l *${crc} == *${stored_crc}; then
        setenv has_control yes
    fi
fi

# With a blank or damaged block, as on a new board, a is started and then b, and nothing is written.
setenv recovery_slot a
if test ${has_control} = yes; then
    setenv slot a
    run read_slot
    setenv rank_of_a ${rank}
    setenv slot b
    run read_slot
    if itest ${rank} > ${rank_of_a}; then
        setenv best_slot b
        setenv other_slot a
    fi
    # Recovery updates the slot that it is not given. So it is given one that has proved itself, if
    # there is one, and of two the better.
    setenv recovery_slot ${best_slot}
    for candidate in ${other_slot} ${best_slot}; do
        setenv slot ${candidate}
        run read_slot
        if itest ${rank} != 0 && itest ${successful} != 0; then setenv recovery_slot ${slot}; fi
    done
fi
if test ${overwritten_slot} = a; then setenv recovery_slot b; fi
if test ${overwritten_slot} = b; then setenv recovery_slot a; fi

# Booting. Each step is reached only if the one before it could not start. -------------------------

# The BCB is never cleared here. Recovery does that, so a power cut leads back to it.
if test ${wants_recovery} = yes; then
    run start_recovery
fi

if test ${has_slots} = yes; then
    for candidate in ${best_slot} ${other_slot}; do
        setenv slot ${candidate}
        run start_slot
    done
else
    setenv image boot
    setenv image_bootargs
    run start_image
fi

run start_recovery
