package clock

import "golang.org/x/sys/unix"

const countsSleep, stopsInSleep = unix.CLOCK_BOOTTIME, unix.CLOCK_MONOTONIC
