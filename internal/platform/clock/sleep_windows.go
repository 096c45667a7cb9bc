package clock

import (
	"time"
	"unsafe"

	"golang.org/x/sys/windows"
)

var queryAwake = windows.NewLazySystemDLL("kernel32.dll").NewProc("QueryUnbiasedInterruptTime")

// timeAsleep returns how far the clock that counts sleep is ahead of the one that does not.
func timeAsleep() time.Duration {
	var awake uint64 // in units of 100 ns
	_, _, _ = queryAwake.Call(uintptr(unsafe.Pointer(&awake)))
	return windows.DurationSinceBoot() - time.Duration(awake)*100
}
