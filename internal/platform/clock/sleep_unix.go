//go:build unix

package clock

import (
	"time"

	"golang.org/x/sys/unix"
)

// asleep is how far the clock that counts sleep is ahead of the one that does not.
func asleep() time.Duration {
	var awake, all unix.Timespec
	_, _ = unix.ClockGettime(countsSleep, &all), unix.ClockGettime(stopsInSleep, &awake)
	return time.Duration(all.Nano() - awake.Nano())
}
