package prompt

import "sync"

// turns admits one question at a time to each terminal.
type turns struct {
	mu       sync.Mutex
	byDevice map[uint64]chan struct{}
}

// of returns a channel that is full while a question is open on the device.
func (t *turns) of(device uint64) chan struct{} {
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
