"""Android's users and groups. Its C library has them built in; busybox reads them from /etc."""

_RUNS = {
    0: "root daemon bin",
    1000: """system radio bluetooth graphics input audio camera log compass mount wifi adb install
        media dhcp sdcard_rw vpn keystore usb drm mdnsr gps unused1 media_rw mtp unused2 drmrpc nfc
        sdcard_r clat loop_radio mediadrm package_info sdcard_pics sdcard_av sdcard_all logd
        shared_relro dbus tlsdate mediaex audioserver metrics_coll metricsd webserv debuggerd
        mediacodec cameraserver firewall trunks nvram dns dns_tether webview_zygote vehicle_network
        media_audio media_video media_image tombstoned media_obb ese ota_update automotive_evs
        lowpan hsm reserved_disk statsd incidentd secure_element lmkd llkd iorapd gpu_service
        network_stack gsid""",
    2000: "shell cache diag",
    3001: "net_bt_admin net_bt inet net_raw net_admin net_bw_stats net_bw_acct",
    3009: "readproc wakelock uhid",
    9997: "everybody misc nobody",
}
_IDS = [account for first, names in _RUNS.items() for account in enumerate(names.split(), first)]

ACCOUNT_NAMES = dict(_IDS)
PASSWD = "".join(f"{name}:x:{number}:{number}::/:/sbin/sh\n" for number, name in _IDS)
GROUP = "".join(f"{name}:x:{number}:\n" for number, name in _IDS)
