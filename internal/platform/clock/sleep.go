package clock

import (
	"sync"
	"time"
)

// minSleep is the shortest gap that counts as sleep. It is far above the jitter of reading two clocks one
// after the other.
const minSleep = time.Second

// A SleepDetector detects that the machine has slept by comparing clocks, so it needs no system service.
// It is safe for concurrent use.
type SleepDetector struct {
	mu         sync.Mutex
	timeAsleep time.Duration
	checked    time.Time
}

// Slept reports whether the machine has slept since the last call. It also looks at the wall clock, which
// reveals that a virtual machine was paused. A clock that was set forward looks the same, and so counts as
// sleep too.
func (s *SleepDetector) Slept() bool { return s.slept(timeAsleep(), time.Now()) }

func (s *SleepDetector) slept(timeAsleep time.Duration, now time.Time) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	wallClockGain := now.Round(0).Sub(s.checked.Round(0)) - now.Sub(s.checked)
	gap := max(timeAsleep-s.timeAsleep, wallClockGain)
	first := s.checked.IsZero()
	s.timeAsleep, s.checked = timeAsleep, now
	return gap > minSleep && !first
}
