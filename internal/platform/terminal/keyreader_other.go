//go:build !linux

package terminal

import (
	"sync/atomic"
	"time"

	"github.com/awnumar/memguard"
)

// keyPollInterval is the pause between reads. macOS cannot wait for a terminal with poll or kqueue, and on
// Windows a blocking read could not be interrupted.
const keyPollInterval = 2 * time.Millisecond

// A keyReader reads a terminal's keys into locked memory.
type keyReader struct {
	done chan struct{}

	stopping    atomic.Bool
	otherReader atomic.Bool // never set: the system does not tell who else reads
	failed      atomic.Bool // the terminal was closed
}

// startKeyReader passes keys to handle, until handle returns false or the reader is stopped.
func (t tty) startKeyReader(handle func(keys []byte) bool) (*keyReader, error) {
	r := &keyReader{done: make(chan struct{})}
	go func() {
		defer close(r.done)
		r.run(t, handle)
	}()
	return r, nil
}

func (r *keyReader) run(t tty, handle func(keys []byte) bool) {
	key := memguard.NewBuffer(1)
	defer key.Destroy()
	for !r.stopping.Load() {
		pressed, err := t.readKey(key.Bytes())
		if err != nil {
			r.failed.Store(true)
			return
		}
		if !pressed {
			time.Sleep(keyPollInterval)
		} else if !handle(key.Bytes()) {
			return
		}
	}
}

// flush does nothing, because each key is passed on as it arrives.
func (r *keyReader) flush() {}

func (r *keyReader) stop() {
	r.stopping.Store(true)
	<-r.done
}

func (t tty) readInProgress() bool { return false }

// checkJob always succeeds, because the system does not tell what another process is reading.
func (t tty) checkJob() error { return nil }
