package terminal

import (
	"errors"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/awnumar/memguard"
	"golang.org/x/sys/unix"
)

// A key that waits in the terminal's queue goes to whoever reads next, and once the
// caller has ended that is its shell. Reading often is no cure on a busy machine.
//
// But Linux serves one read at a time, and others wait until it returns. So the listener
// stays in one read, which gathers keys and does not return them. That read is ended
// only after the caller was seen to be still there, and the next begins at once. If the
// caller has gone, it is left standing, and the shell gets no key until it ends.
//
// By itself, the read returns after this many keys, or this many tenths of a second after
// the last key. These are the terminal's VMIN and VTIME.
const hiddenVMIN, hiddenVTIME = 64, uint8(StopTime/(100*time.Millisecond)) + 5

// A listener reads a terminal's keys into locked memory, on a thread of its own.
type keyReader struct {
	fd     int // its own, since this one blocks
	thread int
	done   chan struct{}

	stopping    atomic.Bool
	otherReader atomic.Bool // another program has got in between two reads
	failed      atomic.Bool // the terminal was closed
}

// listen passes keys to take, until that returns false or the listener is stopped. It
// returns once the first read has begun.
func (t tty) startKeyReader(handle func(keys []byte) bool) (*keyReader, error) {
	fd, err := openDevice(t.path)
	if err != nil {
		return nil, err
	}
	r := &keyReader{fd: fd, done: make(chan struct{})}
	thread := make(chan int)
	go func() {
		defer close(r.done)
		thread <- lockThread()
		r.run(t, handle)
	}()
	r.thread = <-thread
	for tries := 0; tries < 1000 && !t.readInProgress() && !r.failed.Load(); tries++ {
		time.Sleep(time.Millisecond)
	}
	return r, nil
}

// keepThread gives the goroutine a thread that ends with it. There, a read of our own
// terminal from the background fails, and does not stop the whole process. The signals
// that the agent may get go to other threads, since each would end the read.
func lockThread() (id int) {
	runtime.LockOSThread()
	var blocked unix.Sigset_t
	for _, signal := range []unix.Signal{unix.SIGTTIN, unix.SIGCHLD, unix.SIGHUP, unix.SIGINT, unix.SIGTERM} {
		blocked.Val[0] |= 1 << (signal - 1)
	}
	_ = unix.PthreadSigmask(unix.SIG_BLOCK, &blocked, nil)
	return unix.Gettid()
}

func (r *keyReader) run(t tty, handle func(keys []byte) bool) {
	keys := memguard.NewBuffer(hiddenVMIN)
	defer keys.Destroy()
	for {
		_ = unix.SetNonblock(r.fd, false)
		if r.stopping.Load() { // only now, or the line above could undo a stop
			return
		}
		n, err := unix.Read(r.fd, keys.Bytes())
		if n > 0 && !handle(keys.Bytes()[:n]) {
			return
		}
		if n <= 0 && !isTemporary(err) {
			r.failed.Store(true)
			return
		}
		if t.readInProgress() {
			r.otherReader.Store(true)
		}
	}
}

// collect has the present read return what it has gathered. The signal, which Go's
// runtime ignores, wakes the read. If that has no keys, it starts over and may not block.
func (r *keyReader) flush() {
	_ = unix.SetNonblock(r.fd, true)
	_ = unix.Tgkill(unix.Getpid(), r.thread, unix.SIGURG)
}

func (r *keyReader) stop() {
	r.stopping.Store(true)
	r.flush()
	<-r.done
	_ = unix.Close(r.fd)
}

// hasReader reports whether a read is in progress: only then does an empty one fail.
func (t tty) readInProgress() bool {
	_, err := unix.Read(t.fd, nil)
	return errors.Is(err, unix.EAGAIN)
}
