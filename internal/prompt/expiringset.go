package prompt

import (
	"maps"
	"sync"
	"time"
)

// recent is a set whose members expire. Its zero value is empty.
type recent[T comparable] struct {
	mu    sync.Mutex
	until map[T]time.Time
}

func (r *recent[T]) has(member T) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return time.Now().Before(r.until[member])
}

// add keeps a new member for d. It leaves one alone that is there already.
func (r *recent[T]) add(member T, d time.Duration) (isNew bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	maps.DeleteFunc(r.until, func(_ T, until time.Time) bool { return !now.Before(until) })
	if _, found := r.until[member]; found {
		return false
	}
	if r.until == nil {
		r.until = make(map[T]time.Time)
	}
	r.until[member] = now.Add(d)
	return true
}
