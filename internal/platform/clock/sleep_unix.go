//go:build unix

package clock

import (
	"time"

	"golang.org/x/sys/unix"
)

// timeAsleep returns how far the clock that counts sleep is ahead of the one that does not.
func timeAsleep() time.Duration {
	var awake, all unix.Timespec
	_ = unix.ClockGettime(clockWithSleep, &all)
	_ = unix.ClockGettime(clockWithoutSleep, &awake)
	return time.Duration(all.Nano() - awake.Nano())
}
