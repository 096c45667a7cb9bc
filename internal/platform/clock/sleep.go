package clock

import (
	"sync"
	"time"
)

// shortestSleep is far above the jitter of reading two clocks one after the other.
const shortestSleep = time.Second

// SleepDetector tells when the machine has slept, with no help from any service. It is
// safe for concurrent use.
type SleepDetector struct {
	mu      sync.Mutex
	asleep  time.Duration
	checked time.Time
}

// Slept reports whether the machine has slept since the last call. The wall
// clock also shows a virtual machine's pause; that it was
// merely set forward cannot be told from one.
func (s *SleepDetector) Slept() bool { return s.happened(asleep(), time.Now()) }

func (s *SleepDetector) happened(asleep time.Duration, now time.Time) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	gap := max(asleep-s.asleep, now.Round(0).Sub(s.checked.Round(0))-now.Sub(s.checked))
	first := s.checked.IsZero()
	s.asleep, s.checked = asleep, now
	return gap > shortestSleep && !first
}
