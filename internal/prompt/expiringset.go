package prompt

import (
	"maps"
	"sync"
	"time"
)

// An expiringSet is a set whose members expire. Its zero value is empty.
type expiringSet[T comparable] struct {
	mu     sync.Mutex
	expiry map[T]time.Time
}

func (s *expiringSet[T]) has(member T) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return time.Now().Before(s.expiry[member])
}

// add adds member for the duration d, and reports whether it is new. An existing member keeps its expiry.
func (s *expiringSet[T]) add(member T, d time.Duration) (isNew bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	maps.DeleteFunc(s.expiry, func(_ T, until time.Time) bool { return !now.Before(until) })
	if _, found := s.expiry[member]; found {
		return false
	}
	if s.expiry == nil {
		s.expiry = make(map[T]time.Time)
	}
	s.expiry[member] = now.Add(d)
	return true
}
