package prompt

import "sync"

// terminalLocks has a lock for each terminal, so that each shows one prompt at a time.
type terminalLocks struct {
	mu       sync.Mutex
	byDevice map[uint64]chan struct{}
}

// lockFor returns the lock of a terminal device: a channel that is full while a prompt is open there.
func (t *terminalLocks) lockFor(device uint64) chan struct{} {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byDevice == nil {
		t.byDevice = make(map[uint64]chan struct{})
	}
	if t.byDevice[device] == nil {
		t.byDevice[device] = make(chan struct{}, 1)
	}
	return t.byDevice[device]
}
