//go:build !linux

package terminal

import (
	"sync/atomic"
	"time"

	"github.com/awnumar/memguard"
)

// keyPoll is the pause between reads. macOS cannot wait for a terminal with poll or
// kqueue, and on Windows a read that waits could not be ended.
const keyPoll = 2 * time.Millisecond

// A listener reads a terminal's keys into locked memory.
type listener struct {
	done chan struct{}

	stopping  atomic.Bool
	contested atomic.Bool // never set: the system does not tell who else reads
	failed    atomic.Bool // the terminal was closed
}

// listen passes keys to take, until that returns false or the listener is stopped.
func (t tty) listen(take func(keys []byte) bool) (*listener, error) {
	l := &listener{done: make(chan struct{})}
	go func() {
		defer close(l.done)
		l.run(t, take)
	}()
	return l, nil
}

func (l *listener) run(t tty, take func(keys []byte) bool) {
	key := memguard.NewBuffer(1)
	defer key.Destroy()
	for !l.stopping.Load() {
		pressed, err := t.readKey(key.Bytes())
		if err != nil {
			l.failed.Store(true)
			return
		}
		if !pressed {
			time.Sleep(keyPoll)
		} else if !take(key.Bytes()) {
			return
		}
	}
}

// collect has nothing to do, since each key is passed on as it comes.
func (l *listener) collect() {}

func (l *listener) stop() {
	l.stopping.Store(true)
	<-l.done
}

func (t tty) hasReader() bool { return false }

// checkJob finds nothing: the system does not tell what another process is reading.
func (t tty) checkJob() error { return nil }
